package e2e

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"text/scanner"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// shape is a type in the part of TypeScript's notation that docs/json.md
// uses. It has one of its fields.
type shape struct {
	word    string // a name, a primitive or a quoted string
	fields  map[string]*field
	item    *shape
	choices []shape
	base    *shape // with fields, for "base & { fields }"
}

type field struct {
	shape
	optional, seen bool
}

// shapes are the manual's types, by name.
type shapes map[string]shape

func documentedShapes(t *testing.T) shapes {
	t.Helper()
	manual, err := os.ReadFile("../docs/json.md")
	testbed.Must(t, err)
	all := shapes{}
	for _, block := range regexp.MustCompile("(?s)```ts\n(.*?)```").FindAllStringSubmatch(string(manual), -1) {
		p := &shapeParser{t: t}
		p.scanner.Init(strings.NewReader(block[1]))
		for p.take(); p.next != ""; {
			p.expect("type")
			name := p.take()
			p.expect("=")
			all[name] = p.union()
		}
	}
	return all
}

type shapeParser struct {
	t       *testing.T
	scanner scanner.Scanner
	next    string
}

func (p *shapeParser) take() string {
	taken := p.next
	p.scanner.Scan()
	p.next = p.scanner.TokenText()
	return taken
}

func (p *shapeParser) accept(token string) bool { return p.next == token && p.take() == token }

func (p *shapeParser) expect(token string) {
	if !p.accept(token) {
		p.t.Fatalf("the manual has %q where %q belongs", p.next, token)
	}
}

func (p *shapeParser) union() shape {
	choices := []shape{p.term()}
	for p.accept("|") {
		choices = append(choices, p.term())
	}
	return shape{choices: choices}
}

func (p *shapeParser) term() shape {
	s := shape{word: p.take()}
	if s.word == "{" {
		for s = (shape{fields: map[string]*field{}}); !p.accept("}"); p.accept(",") {
			name, optional := p.take(), p.accept("?")
			p.expect(":")
			s.fields[name] = &field{shape: p.union(), optional: optional}
		}
	}
	if p.accept("&") {
		return shape{base: new(s), fields: p.term().fields}
	}
	if p.accept("[") {
		p.expect("]")
		return shape{item: new(s)}
	}
	return s
}

// check returns how a decoded JSON value departs from a shape, and marks the
// fields that it has as seen.
func (all shapes) check(path string, value any, s shape) error {
	var problems []error
	object, isObject := value.(map[string]any)
	list, isList := value.([]any)
	switch named, isNamed := all[s.word]; {
	case isNamed:
		return all.check(path, value, named)
	case s.choices != nil:
		for _, choice := range s.choices {
			err := all.check(path, value, choice)
			if err == nil {
				return nil
			}
			problems = append(problems, err)
		}
	case s.item != nil && isList:
		for _, item := range list {
			problems = append(problems, all.check(path+"[]", item, *s.item))
		}
	case s.base != nil && isObject:
		own, rest := maps.Clone(object), maps.Clone(object)
		maps.DeleteFunc(own, func(name string, _ any) bool { return s.fields[name] == nil })
		maps.DeleteFunc(rest, func(name string, _ any) bool { return s.fields[name] != nil })
		return errors.Join(all.checkObject(path, own, s.fields), all.check(path, rest, *s.base))
	case s.fields != nil && isObject:
		return all.checkObject(path, object, s.fields)
	case !slices.Contains(wordsFor(value), s.word):
		return fmt.Errorf("%s is %.60v, not the documented %s", path, value, s.word)
	}
	return errors.Join(problems...)
}

func (all shapes) checkObject(path string, object map[string]any, fields map[string]*field) error {
	var problems []error
	for name := range object {
		if fields[name] == nil {
			problems = append(problems, fmt.Errorf("%s.%s is not documented", path, name))
		}
	}
	for name, field := range fields {
		if value, present := object[name]; present {
			field.seen = true
			problems = append(problems, all.check(path+"."+name, value, field.shape))
		} else if !field.optional {
			problems = append(problems, fmt.Errorf("%s.%s is missing", path, name))
		}
	}
	return errors.Join(problems...)
}

func wordsFor(value any) []string {
	switch value := value.(type) {
	case nil:
		return []string{"null"}
	case bool:
		return []string{"boolean"}
	case float64:
		return []string{"number"}
	case string:
		return []string{"string", strconv.Quote(value)}
	}
	return nil
}

// unseen returns the fields that no checked value had.
func (all shapes) unseen() []string {
	var paths []string
	for _, name := range slices.Sorted(maps.Keys(all)) {
		paths = append(paths, all[name].unseen(name)...)
	}
	return paths
}

func (s shape) unseen(path string) (paths []string) {
	if s.item != nil {
		return s.item.unseen(path + "[]")
	}
	for _, choice := range s.choices {
		paths = append(paths, choice.unseen(path)...)
	}
	for name, field := range s.fields {
		if field.seen {
			paths = append(paths, field.unseen(path+"."+name)...)
		} else {
			paths = append(paths, path+"."+name)
		}
	}
	return paths
}
