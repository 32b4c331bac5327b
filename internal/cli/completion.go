package cli

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A shell is frozen while it waits for completions.
const completionTimeout = time.Second

// addCompletions completes arguments and flags by the names that the help gives their values, such as NODE or FILE.
func (a *app) addCompletions(cmd *cobra.Command) {
	if names := usage.ArgumentNames(cmd); !cmd.HasSubCommands() && cmd.Runnable() && cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			if len(args) >= len(names) && !strings.Contains(cmd.Use, "NODE...") {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return a.completer(strings.Trim(names[min(len(args), len(names)-1)], "[]"))(cmd, args, typed)
		}
	}
	for _, flags := range []*pflag.FlagSet{cmd.Flags(), cmd.PersistentFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			name, _ := pflag.UnquoteUsage(flag)
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, a.completer(name)) // a flag that has its own keeps it
		})
	}
}

// completer takes a value's name, such as "DIR", "auto|never" or "NODE,...|all".
func (a *app) completer(name string) cobra.CompletionFunc {
	switch name {
	case "FILE", "PATH":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	case "DIR":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	case "ADDR", "ADDR...":
		return a.profileCompleter("@", cobra.ShellCompDirectiveNoFileComp)
	case "SOURCE":
		return a.profileCompleter("@", cobra.ShellCompDirectiveDefault)
	}
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		var offers []string
		directive := cobra.ShellCompDirectiveNoFileComp
		for choice := range strings.SplitSeq(name, "|") {
			subject, _, hasValue := strings.Cut(choice, "=")
			switch {
			case strings.Contains(subject, "NODE"), subject == "HOST_OR_ADDR", subject == "OLD":
				earlier, suffix := typed[:strings.LastIndexByte(typed, ',')+1], ""
				if hasValue {
					suffix, directive = "=", directive|cobra.ShellCompDirectiveNoSpace
				}
				for _, member := range a.liveMembers(cmd, args) {
					if subject != "HOST_OR_ADDR" {
						offers = append(offers, cobra.CompletionWithDesc(earlier+string(member.ID)+suffix, member.Address.String()+", "+roleOf(member)))
					}
					offers = append(offers, cobra.CompletionWithDesc(earlier+member.Address.String()+suffix, member.ID.Short()+", "+roleOf(member)))
				}
			case choice != name && choice == strings.ToLower(choice):
				offers = append(offers, choice)
			}
		}
		return slices.DeleteFunc(offers, func(offer string) bool { return !strings.HasPrefix(offer, typed) }), directive
	}
}

func (a *app) profileCompleter(prefix string, directive cobra.ShellCompDirective) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) (offers []string, _ cobra.ShellCompDirective) {
		file, err := a.connection.Profiles()
		if err != nil {
			return nil, directive
		}
		for _, p := range file.Profiles {
			if saved, err := connect.ParseProfile(p); err == nil && strings.HasPrefix(prefix+p.Name, typed) {
				offers = append(offers, cobra.CompletionWithDesc(prefix+p.Name, saved.Address))
			}
		}
		return offers, directive
	}
}

// liveMembers asks only the named node, so that a dead one elsewhere costs no time. After a failure it returns none.
func (a *app) liveMembers(cmd *cobra.Command, args []string) []cluster.Member {
	target, err := a.connection.Target(addrArguments(cmd, args)...)
	if err != nil || len(target.Addresses) == 0 || a.connection.MayPrompt(target) {
		return nil
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	options, err := a.connection.Options(ctx, &a.connection.Login, target)
	if err != nil {
		return nil
	}
	client := cluster.NewClient(options)
	defer client.Close()
	nodes, _ := each.Map(target.Addresses, func(address cluster.Address) (*cluster.Node, error) { return client.Inspect(ctx, address) })
	node := cmp.Or(nodes...)
	if node == nil {
		return nil
	}
	*node.View.Own() = node.Member // with its host filled in
	members := list.Filter(node.View.Members, func(m cluster.Member) bool { return !m.Flags.Has(cluster.FlagHandshake) })
	return slices.SortedFunc(slices.Values(members), func(a, b cluster.Member) int { return a.Address.Compare(b.Address) })
}

func roleOf(member cluster.Member) string {
	if member.IsReplica() {
		return "replica of " + member.MasterID.Short()
	}
	return "master of " + phrase.Count(member.Slots.Len(), "slot")
}
