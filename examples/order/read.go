package main

import (
	"fmt"
	"io"
	"strings"
	"unicode"

	"github.com/mazzaroth-go/mazzaroth"
)

// A block is an entry of a DAG file.
type block struct {
	id      string
	parents []string
}

// limits bound a file: its bytes, its blocks, and the parents of all of them.
type limits struct {
	bytes           int64
	blocks, parents int
}

var defaultLimits = limits{bytes: 256 << 20, blocks: 4_000_000, parents: 32_000_000}

const maxIDBytes = 256

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: "+format, append([]any{mazzaroth.ErrEncoding}, args...)...)
}

// readDAG reads a file in any of the formats. It returns one or more blocks, each
// after its parents.
func readDAG(r io.Reader, lim limits) ([]block, error) {
	text, err := readText(r, lim.bytes)
	if err != nil {
		return nil, err
	}
	list := blockList{limits: lim}
	if start := strings.TrimSpace(text); strings.HasPrefix(start, "[") || strings.HasPrefix(start, "{") {
		err = readJSON(text, &list)
	} else {
		err = readLines(text, &list)
	}
	if err != nil {
		return nil, err
	}
	if len(list.blocks) == 0 {
		return nil, malformed("the input has no blocks")
	}
	return parentsFirst(list.blocks)
}

// A blockList gathers blocks, and holds them to the limits as they come.
type blockList struct {
	limits  limits
	blocks  []block
	parents int
}

func (l *blockList) add(b block) error {
	if len(l.blocks) == l.limits.blocks {
		return fmt.Errorf("%w: the limit is %d blocks", mazzaroth.ErrTooLarge, l.limits.blocks)
	}
	l.blocks = append(l.blocks, b)
	return checkID(b.id)
}

func (l *blockList) addParent(b *block, parent string) error {
	if l.parents++; l.parents > l.limits.parents {
		return fmt.Errorf("%w: the limit is %d parents in all", mazzaroth.ErrTooLarge, l.limits.parents)
	}
	b.parents = append(b.parents, parent)
	return checkID(parent)
}

// checkID refuses an id that would read as something else in a table or on a terminal.
func checkID(id string) error {
	switch {
	case len(id) > maxIDBytes:
		return fmt.Errorf("%w: id %.32q... has %d bytes, the limit is %d", mazzaroth.ErrTooLarge, id, len(id), maxIDBytes)
	case id == "" || id == noHead:
		return malformed("%q cannot be an id; genesis is the block that lists no parents", id)
	case strings.ContainsFunc(id, unprintable):
		return malformed("id %+q has a control character or a broken one", id)
	}
	return nil
}

func unprintable(r rune) bool {
	if r <= unicode.MaxASCII {
		return unicode.IsControl(r)
	}
	return r == unicode.ReplacementChar ||
		unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control, unicode.Noncharacter_Code_Point)
}

func readLines(text string, list *blockList) error {
	number := 0
	for line := range strings.Lines(text) {
		number++
		if err := readLine(line, list); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	return nil
}

func readLine(line string, list *blockList) error {
	if start := strings.TrimSpace(line); start == "[" || start == "{" || strings.HasPrefix(start, "[{") || strings.HasPrefix(start, `{"`) {
		return malformed("JSON starts here; remove the text before it")
	}
	var b block
	// Files that were joined have a byte-order mark where each began.
	for field := range strings.FieldsFuncSeq(line, func(r rune) bool { return unicode.IsSpace(r) || r == byteOrderMark }) {
		if b.id == "" {
			b.id = field
		} else if err := list.addParent(&b, field); err != nil {
			return err
		}
	}
	if b.id == "" {
		return nil
	}
	return list.add(b)
}
