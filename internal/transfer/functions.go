package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A library of functions travels as source code, which has no dump version.
type library struct{ name, code string }

func listLibraries(ctx context.Context, server cluster.Conn) (libraries []library, err error) {
	reply := server.Do(ctx, "FUNCTION", "LIST", "WITHCODE")
	if cluster.Refused(reply.Err, "unknown command") {
		return nil, nil
	}
	for _, item := range reply.Items() {
		fields := item.Fields()
		libraries = append(libraries, library{fields["library_name"].Text(), fields["library_code"].Text()})
	}
	return libraries, reply.Err
}

// carryLibraries loads each library that this run has not yet seen on every
// master, because a cluster does not spread them.
func (j *job) carryLibraries(ctx context.Context, libraries []library) error {
	j.loading.Lock()
	defer j.loading.Unlock()
	for _, lib := range libraries {
		if code, seen := j.libraries[lib.name]; seen {
			if code != lib.code {
				j.tally.addProblem(Problem{Library: lib.name, Reason: "the source's servers hold different versions of it; the first was taken"})
			}
			continue
		}
		err := errors.Join(cluster.AskAll(j.target.masters, func(m *master) error { return j.loadLibrary(ctx, m.conn, lib) })...)
		conflict, isConflict := errors.AsType[*ConflictError](err)
		switch refusal, refused := errors.AsType[cluster.Refusal](err); {
		case isConflict && j.Options.Existing == Stop:
			return conflict
		case refused:
			j.tally.addProblem(Problem{Library: lib.name, Reason: fmt.Sprintf("the target (%s) refused it: %v", j.target.version, refusal)})
		case isConflict:
		case err != nil:
			return err
		default:
			j.tally.addLibrary(lib.name)
		}
		j.libraries[lib.name] = lib.code
	}
	return nil
}

func (j *job) loadLibrary(ctx context.Context, master cluster.Conn, lib library) error {
	existing, err := listLibraries(ctx, master)
	if err != nil {
		return err
	}
	for _, other := range existing {
		if other == lib {
			return nil
		}
		if other.name == lib.name && j.Options.Existing != Replace {
			return &ConflictError{Library: lib.name, Node: master.Address()}
		}
	}
	return master.Do(ctx, "FUNCTION", "LOAD", "REPLACE", lib.code).Err
}
