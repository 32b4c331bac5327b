package content

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// UnfitError says why the target cannot hold a value.
type UnfitError string

func (e UnfitError) Error() string { return string(e) }

// Draft is a new temporary key on the target, in which a value is rebuilt.
type Draft struct {
	Key         string
	Version     cluster.Version // of its server
	MaxArgument int64
	// Write runs a chunk of commands, and is told how many elements and bytes they hold.
	Write func(ctx context.Context, commands []cluster.Command, elements, bytes int) error
}

// Rebuild copies a value of the given type into the draft, and returns the state that it has
// left out.
func Rebuild(ctx context.Context, from Server, key, kind string, draft Draft) ([]Loss, error) {
	if !Readable(kind) {
		return nil, UnfitError(fmt.Sprintf("the target does not take its dump, and rcm cannot copy the type %s in any other way", kind))
	}
	var commands []cluster.Command
	var elements, bytes int
	flush := func() error {
		if elements == 0 {
			return nil
		}
		err := draft.Write(ctx, commands, elements, bytes)
		commands, elements, bytes = nil, 0, 0
		if compat.Is(err, compat.UnknownCommand) {
			return UnfitError("the target lacks a command that is needed to build a value of the type " + kind)
		}
		return err
	}
	rest, err := walk(ctx, from, draft.Version, key, kind, func(s step) error {
		if err := draft.check(s); err != nil {
			return err
		}
		if last := len(commands) - 1; last >= 0 && commands[last][0] == s.verb && takesMany(s.verb) {
			commands[last] = append(commands[last], s.args...)
		} else {
			commands = append(commands, draft.command(s))
		}
		if elements, bytes = elements+1, bytes+size(s.args); elements < chunkElements && bytes < chunkBytes {
			return nil
		}
		return flush()
	})
	if err != nil {
		return nil, err
	}
	if !compat.Known(from.Version) || compat.Newer(from.Version) {
		rest.add(unknownState)
	}
	return rest.losses, flush()
}

func takesMany(verb string) bool {
	return verb == "RPUSH" || verb == "SADD" || verb == "ZADD" || verb == "HSET" || verb == "ARMSET"
}

func (d Draft) check(s step) error {
	if s.verb == "HPEXPIREAT" && !compat.HashFieldTTLs.In(d.Version) {
		return UnfitError(fmt.Sprintf("some of its fields expire, which %s cannot do", d.Version))
	}
	for _, arg := range s.args {
		if int64(len(arg)) > d.MaxArgument {
			return UnfitError(fmt.Sprintf("an element of %d bytes is larger than the target's proto-max-bulk-len or query buffer", len(arg)))
		}
	}
	return nil
}

func (d Draft) command(s step) cluster.Command {
	if s.verb == createConsumer && !compat.CreateConsumer.In(d.Version) {
		// Reading a consumer's empty history creates it.
		return cluster.Command{"XREADGROUP", "GROUP", s.args[0], s.args[1], "STREAMS", d.Key, "0"}
	}
	return slices.Concat(strings.Fields(s.verb), []string{d.Key}, s.args)
}
