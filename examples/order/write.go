package main

import (
	"bufio"
	"fmt"
	"strings"
)

// writeTSV needs no quoting, as checkID lets no tab or line break through.
func writeTSV(w *bufio.Writer, rows []row) {
	for _, r := range rows {
		fmt.Fprintf(w, "%s\t%s\t%d\t%d\t%s\n", r.id, r.head, r.at.Size, r.at.Distance, r.at.Weight.Dec())
	}
}

// In a label, Graphviz gives meaning to backslashes, as in \N, and to HTML entities.
var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, `&`, `&amp;`)

const dotHeader = `digraph dag {
	rankdir=BT;
	fontname="sans-serif";
	label="\n#: position in the order. Blue: the head chain.\nA solid arrow points to a head, a dashed one to another parent.";
	node [shape=box, style="rounded,filled", fillcolor=white, color=gray40, fontname="sans-serif"];
	edge [color=gray40];
`

// writeDOT names each node by its position, so that an id appears only in a label.
func writeDOT(w *bufio.Writer, rows []row) {
	fmt.Fprint(w, dotHeader)
	position := make(map[string]int, len(rows))
	for i, r := range rows {
		position[r.id] = i
		nodeStyle, headStyle := "", ""
		if r.onHeadChain {
			nodeStyle = `, color="#1d4ed8", fillcolor="#dbeafe", penwidth=2`
			headStyle = ` [color="#1d4ed8", penwidth=2, weight=10]`
		}
		fmt.Fprintf(w, "\tn%d [label=\"%s\\n#%d, weight %s\"%s];\n", i, labelEscaper.Replace(r.id), i, r.at.Weight.Dec(), nodeStyle)
		for _, parent := range r.parents {
			style := " [style=dashed]"
			if parent == r.head {
				style = headStyle
			}
			fmt.Fprintf(w, "\tn%d -> n%d%s;\n", i, position[parent], style)
		}
	}
	fmt.Fprintln(w, "}")
}
