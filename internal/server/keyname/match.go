package keyname

import "slices"

// Patterns choose the keys that match any of Match, or all keys if that is empty, and none of Exclude.
type Patterns struct{ Match, Exclude []string }

// IsZero reports whether there is no pattern, so that every key is chosen.
func (p Patterns) IsZero() bool { return len(p.Match)+len(p.Exclude) == 0 }

// Choose reports whether the patterns choose a key.
func (p Patterns) Choose(name string) bool {
	matches := func(pattern string) bool { return Match(pattern, name) }
	return (len(p.Match) == 0 || slices.ContainsFunc(p.Match, matches)) && !slices.ContainsFunc(p.Exclude, matches)
}

// ForScan returns the options that let SCAN do the part of the choice that it can, which is one
// pattern. unwanted is true of the other keys to drop from its pages, and of the tokens of a move.
func (p Patterns) ForScan() (options []string, unwanted func(name string) bool) {
	if len(p.Match) == 1 {
		options, p.Match = []string{"MATCH", p.Match[0]}, nil
	}
	return options, func(name string) bool { return IsToken(name) || !p.Choose(name) }
}

// Match reports whether a name matches a pattern, byte by byte, as in SCAN.
func Match(pattern, name string) bool {
	if len(name) == 0 { // on servers, only "*" matches the empty name; not even "**" does
		return pattern == "*"
	}
	p, n := 0, 0
	afterStar, skipped := -1, 0
	for n < len(name) {
		if p < len(pattern) && pattern[p] == '*' {
			p++
			afterStar, skipped = p, n
		} else if length, ok := matchByte(pattern[p:], name[n]); ok {
			p, n = p+length, n+1
		} else if afterStar >= 0 { // the last star takes one more byte
			skipped++
			p, n = afterStar, skipped
		} else {
			return false
		}
	}
	for p < len(pattern) && pattern[p] == '*' {
		p++
	}
	return p == len(pattern)
}

func matchByte(pattern string, c byte) (length int, ok bool) {
	switch {
	case pattern == "":
		return 0, false
	case pattern[0] == '?':
		return 1, true
	case pattern[0] == '[':
		return matchClass(pattern, c)
	case pattern[0] == '\\' && len(pattern) > 1:
		return 2, pattern[1] == c
	}
	return 1, pattern[0] == c
}

// matchClass matches a class such as [a-z]. One without a closing bracket runs to the end of the pattern.
func matchClass(pattern string, c byte) (length int, ok bool) {
	i, negated := 1, len(pattern) > 1 && pattern[1] == '^'
	if negated {
		i++
	}
	for i < len(pattern) && pattern[i] != ']' {
		switch rest := pattern[i:]; {
		case rest[0] == '\\' && len(rest) > 1:
			ok, i = ok || rest[1] == c, i+2
		case len(rest) > 2 && rest[1] == '-':
			// Servers on x86 compare signed bytes, which matters only for a range that spans 0x80.
			from, to := int8(rest[0]), int8(rest[2])
			ok, i = ok || min(from, to) <= int8(c) && int8(c) <= max(from, to), i+3
		default:
			ok, i = ok || rest[0] == c, i+1
		}
	}
	return min(i+1, len(pattern)), ok != negated
}
