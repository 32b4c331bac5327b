package settings

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Outcome says whether a node applied a change, and whether it saved it.
type Outcome string

// The outcomes.
const (
	Saved        Outcome = "saved"          // in force, and in its file
	NoConfigFile Outcome = "no-config-file" // in force; there is no file to keep it in
	NotSaved     Outcome = "not-saved"      // in force; its file could not be rewritten
	SaveSkipped  Outcome = "save-skipped"   // in force; the user chose not to save it
	NotSet       Outcome = "not-set"
	Restored     Outcome = "restored"     // it has its old values again
	NotRestored  Outcome = "not-restored" // it may still have new values
)

// Change is the outcome on one node.
type Change struct {
	Node    *cluster.Node
	Outcome Outcome
	Err     error
}

// With returns the nodes that have one of the outcomes.
func With(changes []Change, outcomes ...Outcome) (nodes []*cluster.Node) {
	for _, change := range changes {
		if slices.Contains(outcomes, change.Outcome) {
			nodes = append(nodes, change.Node)
		}
	}
	return nodes
}

// Set gives a node one value, and reads it back.
func Set(ctx context.Context, conn cluster.Conn, pair Pair) error {
	if err := write(ctx, conn, pair); err != nil {
		return err
	}
	values, err := conn.Config(ctx, pair.Name)
	switch got := values[pair.Name]; {
	case cluster.Unavailable(err): // a user may have CONFIG SET without CONFIG GET
		return nil
	case err == nil && !compat.ReadsAs(pair.Name, got, pair.Value):
		return misread(conn, pair.Name, got)
	}
	return err
}

// SetEach sets and saves a value on each node that takes it, whatever the others do.
func SetEach(ctx context.Context, client *cluster.Client, nodes []*cluster.Node, pair Pair, saving Saving) []Change {
	return cluster.AskAll(nodes, func(node *cluster.Node) Change {
		if err := Set(ctx, client.Conn(node), pair); err != nil {
			return Change{node, NotSet, err}
		}
		return saving.Save(ctx, client, node)
	})
}

// write sends the pairs in one command, which is all or nothing, if the server takes that.
func write(ctx context.Context, conn cluster.Conn, pairs ...Pair) error {
	command := cluster.Command{"CONFIG", "SET"}
	var secrets []string
	for _, pair := range pairs {
		if command = append(command, pair.Name, pair.Value); compat.SecretSetting(pair.Name) {
			secrets = append(secrets, pair.Value)
		}
	}
	err := conn.Do(ctx, command...).Err
	if len(pairs) == 1 || !compat.Is(err, compat.WrongArity) {
		return Conceal(err, secrets...)
	}
	for _, pair := range pairs {
		if err := write(ctx, conn, pair); err != nil {
			return err
		}
	}
	return nil
}

func misread(conn cluster.Conn, name, got string) error {
	return fmt.Errorf("%s: %s reads %s after it was set", conn.Address(), name, Quote(name, got))
}

// Conceal masks secrets in a command's error, since a server may quote what it refuses.
func Conceal(err error, secrets ...string) error {
	failure, ok := errors.AsType[*cluster.CommandError](err)
	if !ok || !cluster.Refused(err) {
		return err
	}
	text := failure.Err.Error()
	for _, secret := range secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "***")
		}
	}
	return &cluster.CommandError{Node: failure.Node, Command: failure.Command, Err: cluster.Refusal(text)}
}
