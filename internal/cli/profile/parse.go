package profile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/charmap"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/textfile"
)

// File is the content of a file of profiles.
type File struct {
	Path     string
	Profiles []Profile

	lines   []string // as they are in the file, without their ends
	newline string
	root    *yaml.Node // nil if there are only comments
	list    entry      // "profiles"
	entries []entry    // one for each profile
}

type entry struct{ key, value *yaml.Node }

// Find returns the profile with the given name.
func (f *File) Find(name string) (Profile, bool) {
	return list.Find(f.Profiles, func(p Profile) bool { return p.Name == name })
}

func (f *File) index(name string) int {
	return slices.IndexFunc(f.Profiles, func(p Profile) bool { return p.Name == name })
}

var lineEnd = regexp.MustCompile(`\r\n?|\n`)

// parse quotes no value in an error, since someone may have put a password there.
func parse(path string, raw []byte) (*File, error) {
	text, err := textfile.ApplyMark(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	f := &File{Path: path, newline: cmp.Or(string(lineEnd.Find(text)), "\n")}
	if f.lines = lineEnd.Split(string(text), -1); f.lines[len(f.lines)-1] == "" {
		f.lines = f.lines[:len(f.lines)-1]
	}
	if err := f.parseLines(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

func (f *File) parseLines() (err error) {
	var text strings.Builder
	for _, line := range f.lines {
		// Version 1 of the format allows Windows-1252. Each line is decoded by itself, because an
		// edit writes its own lines in UTF-8 and keeps the bytes of the others.
		if !utf8.ValidString(line) {
			line, _ = charmap.Windows1252.NewDecoder().String(line) // it takes any byte
		}
		text.WriteString(line + "\n")
	}
	f.root, err = textfile.ParseYAML([]byte(text.String()))
	if errors.Is(err, textfile.ErrEmpty) {
		return nil
	} else if err != nil {
		return err
	}
	top, err := mapping(f.root, `"version: 1" and "profiles:"`)
	if err != nil {
		return err
	}
	// The version is checked first, since a newer format may have keys that this one lacks.
	if err := checkVersion(top); err != nil {
		return err
	}
	for i := f.root.Line; i < len(f.lines); i++ {
		if strings.HasPrefix(f.lines[i], "---") && slices.ContainsFunc(f.lines[i+1:], isContent) {
			return errorAt(i+1, "a second YAML document starts here; put all profiles in the first")
		}
	}
	for _, e := range top {
		switch e.key.Value {
		case "version":
		case "profiles":
			f.list = e
			err = f.parseProfiles()
		default:
			err = unknownKey(e.key, "version and profiles, and each profile is indented under that")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func checkVersion(top []entry) error {
	i := slices.IndexFunc(top, func(e entry) bool { return e.key.Value == "version" })
	if i < 0 {
		return fmt.Errorf(`the line "version: %d" is missing`, version)
	}
	switch number, err := strconv.Atoi(top[i].value.Value); {
	case err != nil || number < 1:
		return errorAt(top[i].key.Line, "the version must be a whole number, such as %d", version)
	case number > version:
		return errorAt(top[i].key.Line, "the file has format version %d, and this rcm knows only %d; upgrade rcm, or name another file with RCM_PROFILES", number, version)
	}
	return nil
}

func (f *File) parseProfiles() (err error) {
	if f.entries, err = mapping(f.list.value, "names, each with its indented settings"); err != nil {
		return err
	}
	for _, e := range f.entries {
		p := Profile{Name: e.key.Value, path: f.Path, lines: map[string]int{}}
		if !ValidName(p.Name) {
			return errorAt(e.key.Line, NameRule)
		}
		if err := p.parse(e); err != nil {
			return err
		}
		f.Profiles = append(f.Profiles, p)
	}
	return nil
}

func (p *Profile) parse(own entry) error {
	entries, err := mapping(own.value, `a profile's name, with "address: HOST:PORT" indented under it`)
	if err != nil {
		return err
	}
	settings := p.settings()
	for _, e := range entries {
		i := slices.IndexFunc(settings, func(s setting) bool { return s.key == e.key.Value })
		if i < 0 {
			return unknownKey(e.key, strings.Join(list.Map(settings, func(s setting) string { return s.key }), ", "))
		}
		p.lines[e.key.Value] = e.key.Line
		if err := settings[i].parse(e); err != nil {
			return err
		}
	}
	switch {
	case p.Address == "":
		return errorAt(own.key.Line, "the profile has no address")
	case p.PasswordFile != "" && p.PasswordCommand != "", p.AskPassword && p.PasswordFile+p.PasswordCommand != "":
		return errorAt(own.key.Line, "the profile may have only one of password-file, password-command and askpass")
	}
	return nil
}

func (s setting) parse(e entry) error {
	if s.pairs != nil {
		entries, err := mapping(e.value, `indented lines of the form "NAME: VALUE"`)
		for _, e := range entries {
			value, invalid := scalar(e)
			*s.pairs, err = append(*s.pairs, Pair{e.key.Value, value, e.key.Line}), cmp.Or(err, invalid)
		}
		return err
	}
	value, err := scalar(e)
	switch word := strings.ToLower(value); {
	case err != nil:
		return err
	case s.text != nil:
		*s.text = value
	case slices.Contains([]string{"true", "yes", "on"}, word):
		*s.flag = true
	case !slices.Contains([]string{"false", "no", "off"}, word):
		return errorAt(e.key.Line, "%s must be true or false", s.key)
	}
	return nil
}

// scalar refuses an empty value. With an empty password-file, rcm would send the environment's password.
func scalar(e entry) (string, error) {
	n := cmp.Or(e.value.Alias, e.value)
	switch value := strings.TrimSpace(n.Value); {
	case n.Kind != yaml.ScalarNode || n.Style&yaml.TaggedStyle != 0:
		return "", errorAt(e.key.Line, "expected a single value; write several addresses with commas between them, and put a value in quotes if it starts with [, { or !")
	case value == "" || n.Tag == "!!null":
		return "", errorAt(e.key.Line, "the value is missing; give one, or delete the line")
	default:
		return value, nil
	}
}

// mapping takes a missing value for an empty mapping.
func mapping(n *yaml.Node, expected string) ([]entry, error) {
	if n = cmp.Or(n.Alias, n); n.Kind != yaml.MappingNode && n.Tag != "!!null" {
		return nil, errorAt(n.Line, "expected %s", expected)
	}
	var entries []entry
	lines := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key := pair[0]
		if line, twice := lines[key.Value]; twice {
			return nil, errorAt(key.Line, "line %d has the same key", line)
		}
		lines[key.Value], entries = key.Line, append(entries, entry{key, pair[1]})
	}
	return entries, nil
}

// unknownKey does not quote the key: YAML reads "password:secret", without a space, as one key.
func unknownKey(key *yaml.Node, known string) error {
	if slices.Contains([]string{"password", "pass", "auth", "requirepass"}, strings.ToLower(key.Value)) {
		return errorAt(key.Line, "a profile never holds a password; say where it comes from, with password-file, password-command or askpass")
	}
	return errorAt(key.Line, "unknown key; the keys here are %s", known)
}

func isContent(line string) bool {
	line = strings.TrimSpace(line)
	return line != "" && line[0] != '#'
}
