// Package settings reads, changes and saves the settings of many nodes.
package settings

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
)

// Pair is a setting and a value for it.
type Pair struct{ Name, Value string }

var validName = regexp.MustCompile(`^[a-z0-9_][a-z0-9_.-]*$`)

// Parse reads NAME=VALUE arguments, and refuses settings that must not be given to many nodes
// at once. Its errors never quote a value or a stray word, which could be a password.
func Parse(args []string) ([]Pair, error) {
	var pairs []Pair
	seen := map[string]bool{}
	for i, arg := range args {
		name, value, hasValue := strings.Cut(arg, "=")
		name = strings.ToLower(name)
		usual := compat.UsualName(name)
		switch {
		case usual == "requirepass", usual == "masterauth":
			return nil, fmt.Errorf("setting %s can lock out clients or replicas; change a password with 'rcm password add', then 'rcm password retire'", name)
		case usual == "masteruser":
			return nil, fmt.Errorf("%s must change together with masterauth, or replicas cannot log in; set both with 'rcm call'", name)
		case !hasValue || !validName.MatchString(name):
			return nil, fmt.Errorf("setting number %d is not written NAME=VALUE; quote one that has spaces, as in 'save=3600 1'", i+1)
		case compat.PerNodeSetting(name):
			return nil, fmt.Errorf("%s belongs to one node, so rcm does not give many the same value; change it on each node by itself", name)
		case seen[usual]:
			return nil, fmt.Errorf("%s is given twice, perhaps under two of its names", name)
		}
		seen[usual] = true
		pairs = append(pairs, Pair{name, value})
	}
	return pairs, nil
}

// Names returns the name of each pair.
func Names(pairs []Pair) []string {
	names := make([]string, len(pairs))
	for i, pair := range pairs {
		names[i] = pair.Name
	}
	return names
}

// Quote returns a value as a message may show it.
func Quote(name, value string) string {
	if compat.SecretSetting(name) && value != "" {
		return "(hidden)"
	}
	return fmt.Sprintf("%q", value)
}
