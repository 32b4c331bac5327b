package cli

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// importSource is the second deployment of an import.
type importSource struct {
	login  *connect.Login
	target *cluster.Snapshot
}

// sourceError is a failure to open the source of an import.
type sourceError struct{ error }

func (e sourceError) Error() string { return "cannot read the source: " + e.error.Error() }
func (e sourceError) Unwrap() error { return e.error }

// loginFor returns the login with which this run reaches the server at an address.
func (a *app) loginFor(address string) *connect.Login {
	if a.source != nil && !slices.ContainsFunc(a.source.target.Nodes, func(n *cluster.Node) bool { return n.String() == address }) {
		return a.source.login
	}
	return &a.connection.Login
}

// hint names the flag that mends an error from a package that knows no flags, or returns "".
func (a *app) hint(err error) string {
	contact, namesNode := errors.AsType[*cluster.CommandError](err)
	switch {
	case errors.Is(err, cluster.ErrLocked):
		return "nothing was changed, so try again when it has ended"
	case is[sourceError](err):
		return a.source.login.Hint(err)
	case namesNode:
		return a.loginFor(contact.Node.String()).Hint(err)
	}
	return a.connection.Login.Hint(err)
}

// complete gives an advised command the connection flags and the zones of this run.
func (a *app) complete(command advice.Command) advice.Command {
	address, _, _ := strings.Cut(cmp.Or(command.Cluster, command.Newcomer), ",")
	if address == "" {
		return command
	}
	command = a.connection.Complete(a.loginFor(address), command)
	advised, _, _ := a.command.Root().Find(strings.Fields(command.Name)) // rcm advises only its own commands
	zones := a.command.Flags().Lookup("zone")
	// The zone of a NEW that has not joined would be refused as a mistake.
	if zones != nil && zones.Changed && advised.Flags().Lookup("zone") != nil && !slices.Contains(usage.ArgumentNames(a.command), "NEW") {
		command.Args = append(command.Args, "--zone", zones.Value.String())
	}
	return command
}
