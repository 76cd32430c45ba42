package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

// A jsonReader goes token by token. Unlike json.Unmarshal, it so meets a limit before
// it has built what is past it, and notices a key that is given twice.
type jsonReader struct {
	*json.Decoder
	list *blockList
}

func readJSON(text string, list *blockList) error {
	r := jsonReader{json.NewDecoder(strings.NewReader(text)), list}
	r.UseNumber()
	for end := int64(len(strings.TrimRight(text, " \t\n"))); r.InputOffset() < end; {
		if err := r.topValue(); err != nil {
			return fmt.Errorf("line %d: %w", 1+strings.Count(text[:r.InputOffset()], "\n"), err)
		}
	}
	return nil
}

func (r jsonReader) token() (json.Token, error) {
	token, err := r.Token()
	return token, syntaxError(err)
}

func syntaxError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return malformed("the JSON is cut short")
	default:
		return malformed("JSON: %w", err)
	}
}

// each calls item until the array or object that was opened last is closed.
func (r jsonReader) each(item func(first json.Token) error) error {
	for {
		token, err := r.token()
		if err != nil || token == json.Delim(']') || token == json.Delim('}') {
			return err
		}
		if err := item(token); err != nil {
			return err
		}
	}
}

func (r jsonReader) topValue() error {
	first, err := r.token()
	switch {
	case err != nil:
		return err
	case first == json.Delim('{'):
		return r.object(true)
	default:
		return r.blocks(first)
	}
}

func (r jsonReader) blocks(first json.Token) error {
	if first != json.Delim('[') {
		return malformed("want an array of blocks")
	}
	return r.each(func(first json.Token) error {
		if first != json.Delim('{') {
			return malformed(`want a block, such as {"id": "b", "parents": ["a"]}`)
		}
		return r.object(false)
	})
}

// object reads a block or, at the top of the file, an object that holds the blocks.
func (r jsonReader) object(top bool) error {
	var b block
	seen := make(map[string]bool)
	err := r.each(func(name json.Token) error {
		key := strings.ToLower(strings.TrimSpace(fmt.Sprint(name)))
		if key != "id" && key != "parents" && (key != "blocks" || !top) {
			return syntaxError(r.Decode(new(json.RawMessage)))
		}
		if seen[key] {
			return malformed("key %q is given twice", key)
		}
		seen[key] = true
		return r.field(key, &b)
	})
	switch {
	case err != nil || seen["blocks"]:
		return err
	case seen["id"]:
		return r.list.add(b)
	case top:
		return malformed(`the object has neither "blocks" nor an "id"`)
	default:
		return malformed(`a block has no "id"`)
	}
}

func (r jsonReader) field(key string, b *block) error {
	first, err := r.token()
	switch {
	case err != nil:
		return err
	case key == "blocks":
		return r.blocks(first)
	case key == "id":
		b.id, err = idText(first)
		return err
	case first == nil:
		return nil
	case first != json.Delim('['):
		return malformed(`"parents" must be an array or null`)
	}
	return r.each(func(token json.Token) error {
		parent, err := idText(token)
		if err != nil {
			return err
		}
		return r.list.addParent(b, parent)
	})
}

// idText takes a number as it is written, so that a long one keeps all its digits.
// Only 7.0, as tools that know just floats write it, becomes 7.
func idText(token json.Token) (string, error) {
	switch id := token.(type) {
	case string:
		return id, nil
	case json.Number:
		if whole, fraction, _ := strings.Cut(id.String(), "."); strings.Trim(fraction, "0") == "" {
			return whole, nil
		}
		return id.String(), nil
	default:
		return "", malformed("an id must be a string or a number")
	}
}
