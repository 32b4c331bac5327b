package cli

import (
	"regexp"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

const addressPattern = `[\w.:\[\]%-]+:\d+`

// advised matches a command of rcm's up to the end of its ADDR.
var advised = regexp.MustCompile(`\b(rcm (?:add-node \S+|config [a-z]+|password [a-z]+|[a-z-]+) )(` + addressPattern + `(?:,` + addressPattern + `)*)`)

// reword puts the profile in the commands that rcm advises, so that they have its login,
// zones and weights too. It is for a run that knows one cluster.
func (p savedProfile) reword(text string) string {
	return advised.ReplaceAllStringFunc(text, func(command string) string {
		parts := advised.FindStringSubmatch(command)
		if parts[1] == "rcm create " || parts[1] == "rcm add-node " { // these are followed by servers outside the cluster
			return command
		}
		// Advice may name a node on purpose, so that node stays the first address.
		if parts[2] == p.addresses[0].String() {
			return parts[1] + "@" + p.Name
		}
		return command + ",@" + p.Name
	})
}

// rewordEither is reword for an import, whose advice may be about either side. It changes
// only what names an address of one of the profiles.
func (a *app) rewordEither(text string) string {
	return advised.ReplaceAllStringFunc(text, func(command string) string {
		for _, p := range a.connection.profiles {
			if slices.ContainsFunc(p.addresses, func(own cluster.Address) bool { return strings.HasSuffix(command, " "+own.String()) }) {
				return p.reword(command)
			}
		}
		return command
	})
}
