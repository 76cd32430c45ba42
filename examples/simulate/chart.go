package main

import (
	"bytes"
	"errors"
	"fmt"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// A chart is one panel of a picture.
type chart struct {
	title, x, y string
	logY        bool
	series      []series
	// level, if it has a name, is drawn as a dashed line across.
	level     float64
	levelName string
}

type series struct {
	name   string
	points plotter.XYs
}

// palette is Okabe and Ito's, whose colours stay apart for the colour-blind.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255}, {153, 153, 153, 255},
}

// add appends a point to the named series.
func (c *chart) add(name string, x, y float64) {
	i := slices.IndexFunc(c.series, func(s series) bool { return s.name == name })
	if i < 0 {
		i, c.series = len(c.series), append(c.series, series{name: name})
	}
	c.series[i].points = append(c.series[i].points, plotter.XY{X: x, Y: y})
}

func (c *chart) plot() (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = c.title, c.x, c.y
	p.X.Tick.Marker, p.Y.Tick.Marker = plot.TickerFunc(evenTicks), plot.TickerFunc(evenTicks)
	p.Legend.Padding = vg.Points(2)
	p.Legend.Top, p.Legend.Left, p.Legend.XOffs = true, true, vg.Points(6)
	p.Legend.TextStyle.Font.Size = vg.Points(10)
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 230}, color.Gray{Y: 230}
	p.Add(grid)
	for i, s := range c.series {
		line, marks, err := plotter.NewLinePoints(s.points)
		if err != nil {
			return nil, err
		}
		line.Color, line.Width = palette[i%len(palette)], vg.Points(1.3)
		marks.Color, marks.Shape = line.Color, plotutil.Shape(i)
		sample := []plot.Thumbnailer{line}
		if p.Add(line); len(s.points) <= 40 {
			p.Add(marks)
			sample = append(sample, marks)
		}
		if s.name != "" {
			p.Legend.Add(s.name, sample...)
		}
	}
	if c.levelName != "" {
		level := plotter.NewFunction(func(float64) float64 { return c.level })
		level.Dashes = []vg.Length{vg.Points(4), vg.Points(3)}
		p.Add(level)
		p.Legend.Add(c.levelName, level)
		p.Y.Min, p.Y.Max = min(p.Y.Min, c.level), max(p.Y.Max, c.level)
	}
	c.scale(&p.Y)
	return p, nil
}

// scale sets the axis so that the legend has room above the lines.
func (c *chart) scale(y *plot.Axis) {
	room := min(0.1+0.09*float64(len(c.series)), 0.9)
	if !c.logY || y.Min <= 0 {
		y.Min = min(y.Min, 0)
		y.Max += room * (y.Max - y.Min)
		return
	}
	y.Min /= 1.5
	y.Max *= math.Pow(y.Max/y.Min, room)
	y.Scale, y.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
}

// roundNumbers returns 1, 2, 5, 10, 20 and so on, from least to most.
func roundNumbers(least, most float64) (numbers []float64) {
	for power := math.Floor(math.Log10(least)); power <= math.Log10(most); power++ {
		for _, digit := range []float64{1, 2, 5} {
			if n := digit * math.Pow(10, power); n >= least && n <= most {
				numbers = append(numbers, n)
			}
		}
	}
	return numbers
}

func tick(value float64) plot.Tick {
	return plot.Tick{Value: value, Label: strconv.FormatFloat(value, 'g', 8, 64)}
}

func logTicks(least, most float64) (ticks []plot.Tick) {
	for _, n := range roundNumbers(least, most) {
		ticks = append(ticks, tick(n))
	}
	return ticks
}

func evenTicks(least, most float64) (ticks []plot.Tick) {
	step := roundNumbers((most-least)/10, most-least)[0]
	for n := math.Ceil(max(least, 0) / step); n*step <= most; n++ {
		ticks = append(ticks, tick(n*step))
	}
	return ticks
}

func formatOf(file string) string {
	return strings.ToLower(strings.TrimPrefix(filepath.Ext(file), "."))
}

// checkPicture finds before a long run what would keep save from working after it.
func checkPicture(file string) error {
	if !slices.Contains([]string{"png", "svg", "pdf"}, formatOf(file)) {
		return errors.New("want a name that ends in .png, .svg or .pdf")
	}
	if dir, err := os.Stat(filepath.Dir(file)); err != nil || !dir.IsDir() {
		return fmt.Errorf("there is no directory %q", filepath.Dir(file))
	}
	return nil
}

// save draws charts side by side.
func save(file string, charts ...chart) error {
	width := max(7, 5*vg.Length(len(charts))) * vg.Inch
	canvas, err := draw.NewFormattedCanvas(width, 4*vg.Inch, formatOf(file))
	if err != nil {
		return err
	}
	pad := vg.Points(8)
	tiles := draw.Tiles{Rows: 1, Cols: len(charts), PadX: 2 * pad, PadTop: pad, PadBottom: pad, PadLeft: pad, PadRight: pad}
	for i, c := range charts {
		p, err := c.plot()
		if err != nil {
			return fmt.Errorf("drawing %s: %w", file, err)
		}
		p.Draw(tiles.At(draw.New(canvas), i, 0))
	}
	var picture bytes.Buffer
	if _, err := canvas.WriteTo(&picture); err != nil {
		return err
	}
	return os.WriteFile(file, picture.Bytes(), 0o644)
}
