// Package quoted puts the numbers of a JSON text in quotes, and takes them out again.
// It works on the text, so the caller keeps its own decoder and all of its checks.
package quoted

import (
	"bytes"
	"cmp"
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
)

// Quote returns a copy of text with every number in quotes. A text that is not JSON is
// copied as it is.
func Quote(text []byte) []byte {
	if !json.Valid(text) {
		return bytes.Clone(text)
	}
	quoted := make([]byte, 0, len(text)+len(text)/8)
	for len(text) > 0 {
		n := 1
		switch {
		case text[0] == '"':
			for ; text[n] != '"'; n++ {
				if text[n] == '\\' {
					n++
				}
			}
			n++
			quoted = append(quoted, text[:n]...)
		case startsNumber(text[0]):
			n = len(text) - len(bytes.TrimLeft(text, "+-.0123456789eE"))
			quoted = append(append(append(quoted, '"'), text[:n]...), '"')
		default:
			quoted = append(quoted, text[0])
		}
		text = text[n:]
	}
	return quoted
}

func startsNumber(c byte) bool { return c == '-' || '0' <= c && c <= '9' }

// Unquote returns a copy of text with spaces for the quotes of each number that
// encoding/json would store in a numeric part of t. A text that is not JSON is copied as
// it is.
func Unquote(text []byte, t reflect.Type) []byte {
	// Valid also bounds the nesting, and with it the walk's recursion.
	if !json.Valid(text) {
		return bytes.Clone(text)
	}
	w := walk{json.NewDecoder(bytes.NewReader(text)), bytes.Clone(text), make(map[reflect.Type][]field)}
	w.UseNumber()
	if w.value(t) != nil {
		return bytes.Clone(text)
	}
	return w.text
}

// A walk goes through a text and a type side by side.
type walk struct {
	*json.Decoder
	text   []byte
	fields map[reflect.Type][]field
}

// value passes over the next value, which is meant for a t. Nil is no type of interest.
func (w *walk) value(t reflect.Type) error {
	if t = stored(t); t == nil {
		return w.Decode(new(json.RawMessage))
	}
	token, err := w.Token()
	if err != nil {
		return err
	}
	switch token := token.(type) {
	case string:
		if zero := reflect.Zero(t); zero.CanInt() || zero.CanUint() || zero.CanFloat() {
			w.unquote(token)
		}
	case json.Delim:
		for w.More() {
			inner, err := w.next(t, token)
			if err != nil {
				return err
			}
			if err := w.value(inner); err != nil {
				return err
			}
		}
		_, err = w.Token()
	}
	return err
}

// unquote blanks the quotes of the string just read, if it is a number without escapes.
func (w *walk) unquote(s string) {
	read := w.text[:w.InputOffset()]
	if s != "" && startsNumber(s[0]) && s == strings.TrimSpace(s) && json.Valid([]byte(s)) && bytes.HasSuffix(read, []byte(`"`+s+`"`)) {
		read[len(read)-len(s)-2], read[len(read)-1] = ' ', ' '
	}
}

// next returns the type of the next item in an array or object that is meant for a t.
func (w *walk) next(t reflect.Type, opened json.Delim) (reflect.Type, error) {
	if opened == '[' {
		if t.Kind() == reflect.Slice || t.Kind() == reflect.Array {
			return t.Elem(), nil
		}
		return nil, nil
	}
	token, err := w.Token()
	if key, ok := token.(string); ok && t.Kind() == reflect.Struct {
		return w.member(t, key), nil
	}
	if t.Kind() == reflect.Map {
		return t.Elem(), err
	}
	return nil, err
}

// member returns the type of the field with that name, or else with it in another case.
func (w *walk) member(t reflect.Type, key string) reflect.Type {
	if w.fields[t] == nil {
		w.fields[t] = fieldsOf(t)
	}
	fields := w.fields[t]
	i := slices.IndexFunc(fields, func(f field) bool { return f.name == key })
	if i < 0 {
		i = slices.IndexFunc(fields, func(f field) bool { return strings.EqualFold(f.name, key) })
	}
	if i < 0 {
		return nil
	}
	return fields[i].holds
}

// stored returns t without its pointers, or nil if t reads its own JSON.
func stored(t reflect.Type) reflect.Type {
	for t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t == nil {
		return nil
	}
	if p := reflect.PointerTo(t); p.Implements(reflect.TypeFor[json.Unmarshaler]()) || p.Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) {
		return nil
	}
	return t
}

type field struct {
	name  string
	holds reflect.Type // nil if the field wants its quotes
}

// fieldsOf lists a struct's JSON fields, its own ahead of those that it embeds.
func fieldsOf(t reflect.Type) (fields []field) {
	for structs, i := []reflect.Type{t}, 0; i < len(structs); i++ {
		for f := range structs[i].Fields() {
			name, options, _ := strings.Cut(f.Tag.Get("json"), ",")
			inner := f.Type
			if inner.Kind() == reflect.Pointer {
				inner = inner.Elem()
			}
			embedded := f.Anonymous && inner.Kind() == reflect.Struct
			switch {
			case f.Tag.Get("json") == "-" || !f.IsExported() && !embedded:
			case embedded && name == "":
				if !slices.Contains(structs, inner) {
					structs = append(structs, inner)
				}
			case slices.Contains(strings.Split(options, ","), "string"):
				fields = append(fields, field{name: cmp.Or(name, f.Name)})
			default:
				fields = append(fields, field{cmp.Or(name, f.Name), f.Type})
			}
		}
	}
	return fields
}
