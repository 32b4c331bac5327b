package profile

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// An edit replaces the lines of one profile. Encoding the whole file again would lose its
// blank lines and indentation, and the comments around a profile that is removed.

// With returns the file with p added, or put in the place of the profile of that name.
func (f *File) With(p Profile) (*File, error) {
	f, err := f.editable()
	if err != nil {
		return nil, err
	}
	want := slices.Clone(f.Profiles)
	start, indent := f.end(f.list), f.list.key.Column+1
	if len(f.entries) > 0 {
		indent = f.entries[0].key.Column - 1
	}
	end, node := start, p.node()
	if i := f.index(p.Name); i >= 0 {
		old := f.entries[i]
		want[i], start, end = p, old.key.Line-1, f.end(old)
		copyLineComments(node, &yaml.Node{Content: []*yaml.Node{old.key, old.value}})
	} else {
		want = append(want, p)
	}
	lines, err := encode(node, indent)
	if err != nil {
		return nil, err
	}
	return f.splice(start, end, lines, want)
}

// Without returns the file without the profile of that name.
func (f *File) Without(name string) (*File, error) {
	f, err := f.editable()
	if err != nil {
		return nil, err
	}
	i := f.index(name)
	if i < 0 {
		return f, nil
	}
	return f.splice(f.entries[i].key.Line-1, f.end(f.entries[i]), nil, slices.Delete(slices.Clone(f.Profiles), i, i+1))
}

// editable returns the file with a "profiles:" key in block style, so that each profile has lines of
// its own. It adds what an empty file lacks, and rewrites flow style such as {a: b}.
func (f *File) editable() (*File, error) {
	switch {
	case f.root == nil:
		return f.withLines(append(slices.Clip(f.lines), fmt.Sprint("version: ", version), "profiles:"))
	case f.root.Style&yaml.FlowStyle != 0, f.list.key != nil && (f.list.value.Style&yaml.FlowStyle != 0 || f.list.value.Value != ""):
		root := *f.root
		root.Style, root.Content = 0, slices.Clone(root.Content)
		if i := slices.Index(root.Content, f.list.value); i >= 0 {
			list := *f.list.value
			if list.Style, list.Value = 0, ""; len(list.Content) == 0 {
				list.Kind, list.Tag = yaml.ScalarNode, "!!null"
			}
			root.Content[i] = &list
		}
		lines, err := encode(&root, 0)
		if err == nil {
			head := f.lines[:slices.IndexFunc(f.lines, isContent)]
			f, err = f.withLines(slices.Concat(head, lines[slices.IndexFunc(lines, isContent):]))
		}
		if err != nil || f.list.key != nil {
			return f, err
		}
	}
	if f.list.key == nil {
		only := entry{f.root.Content[0], f.root.Content[1]}
		return f.withLines(slices.Insert(slices.Clone(f.lines), f.end(only), strings.Repeat(" ", only.key.Column-1)+"profiles:"))
	}
	return f, nil
}

// end returns the index of the line after an entry's last, not counting comments.
func (f *File) end(e entry) int {
	end := e.key.Line
	for i := end; i < len(f.lines); i++ {
		if line := f.lines[i]; isContent(line) {
			if len(line)-len(strings.TrimLeft(line, " ")) < e.key.Column {
				break
			}
			end = i + 1
		}
	}
	return end
}

// splice replaces some lines, but for comments, and checks that the file then holds the wanted profiles.
func (f *File) splice(start, end int, lines []string, want []Profile) (*File, error) {
	comments := slices.DeleteFunc(slices.Clone(f.lines[start:end]), func(line string) bool { return !strings.HasPrefix(strings.TrimSpace(line), "#") })
	name := min(len(lines), 1)
	edited, err := f.withLines(slices.Concat(f.lines[:start], lines[:name], comments, lines[name:], f.lines[end:]))
	if err != nil {
		return nil, fmt.Errorf("%s would not be valid after that change (%w); make it by hand", f.Path, err)
	}
	if !slices.EqualFunc(edited.Profiles, want, Profile.Equal) {
		return nil, fmt.Errorf("%s: that change would affect other profiles, as happens with YAML's anchors; make it by hand", f.Path)
	}
	return edited, nil
}

func (f *File) withLines(lines []string) (*File, error) {
	edited := &File{Path: f.Path, lines: lines, newline: f.newline}
	return edited, edited.parseLines()
}

func (f *File) bytes() []byte { return []byte(strings.Join(f.lines, f.newline) + f.newline) }

// Equal reports whether two profiles have the same name and settings.
func (p Profile) Equal(other Profile) bool { return reflect.DeepEqual(p.node(), other.node()) }

func (p Profile) node() *yaml.Node {
	body := &yaml.Node{Kind: yaml.MappingNode}
	for _, s := range p.settings() {
		switch {
		case s.text != nil && *s.text != "":
			body.Content = append(body.Content, text(s.key), text(*s.text))
		case s.flag != nil && *s.flag:
			body.Content = append(body.Content, text(s.key), text("true"))
		case s.pairs != nil && len(*s.pairs) > 0:
			pairs := &yaml.Node{Kind: yaml.MappingNode}
			for _, pair := range *s.pairs {
				pairs.Content = append(pairs.Content, text(pair.Key), text(pair.Value))
			}
			body.Content = append(body.Content, text(s.key), pairs)
		}
	}
	return &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{text(p.Name), body}}
}

// text quotes a value that would otherwise take several lines, or be read as null.
func text(value string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Value: value}
	if n.ShortTag() == "!!null" || strings.ContainsAny(value, "\n\u0085\u2028\u2029") {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}

// copyLineComments gives each key of a mapping the comment at the end of its old line.
func copyLineComments(to, from *yaml.Node) {
	for pair := range slices.Chunk(to.Content, 2) {
		for old := range slices.Chunk(from.Content, 2) {
			if old[0].Value != pair[0].Value {
				continue
			}
			if comment := old[0].LineComment + old[1].LineComment; pair[1].Kind == yaml.ScalarNode {
				pair[1].LineComment = comment
			} else {
				pair[0].LineComment = comment
				copyLineComments(pair[1], old[1])
			}
		}
	}
}

func encode(n *yaml.Node, indent int) (lines []string, err error) {
	var out strings.Builder
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	err = errors.Join(encoder.Encode(n), encoder.Close())
	for line := range strings.Lines(out.String()) {
		lines = append(lines, strings.Repeat(" ", indent)+strings.TrimSuffix(line, "\n"))
	}
	return lines, err
}
