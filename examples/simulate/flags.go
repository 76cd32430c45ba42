package main

import (
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// parsed is a flag that checks its value as it is set.
type parsed[T any] struct {
	into  *T
	text  string
	parse func(string) (T, error)
}

func (p *parsed[T]) String() string { return p.text }

func (p *parsed[T]) Set(text string) (err error) {
	p.text = text
	*p.into, err = p.parse(text)
	return err
}

// define adds a flag. Without a default, it leaves the variable alone until it is set.
func define[T any](set *flag.FlagSet, into *T, name, byDefault string, parse func(string) (T, error), usage string) {
	p := &parsed[T]{into: into, parse: parse}
	if byDefault != "" {
		if err := p.Set(byDefault); err != nil {
			panic(fmt.Sprintf("the default of -%s: %v", name, err))
		}
	}
	set.Var(p, name, usage)
}

func number(least, most float64) func(string) (float64, error) {
	return func(text string) (float64, error) {
		if n, err := strconv.ParseFloat(text, 64); err == nil && n >= least && n <= most {
			return n, nil
		}
		return 0, fmt.Errorf("want a number from %g to %g", least, most)
	}
}

func whole[T int | uint64](least, most T) func(string) (T, error) {
	return func(text string) (T, error) {
		if n, err := strconv.ParseUint(text, 10, 31); err == nil && T(n) >= least && T(n) <= most {
			return T(n), nil
		}
		return 0, fmt.Errorf("want a whole number from %d to %d", least, most)
	}
}

func oneOf[T ~string](choices ...T) func(string) (T, error) {
	return func(text string) (T, error) {
		if !slices.Contains(choices, T(text)) {
			return "", fmt.Errorf("want one of %v", choices)
		}
		return T(text), nil
	}
}

// list reads values that are apart by commas.
func list[T any](parse func(string) (T, error)) func(string) ([]T, error) {
	return func(text string) (values []T, _ error) {
		for part := range strings.SplitSeq(text, ",") {
			value, err := parse(strings.TrimSpace(part))
			if err != nil {
				return nil, err
			}
			values = append(values, value)
		}
		return values, nil
	}
}
