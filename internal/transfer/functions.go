package transfer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// listLibraries returns the code of a server's function libraries, by name. They are
// copied as source code because, unlike a dump, that loads on any version.
func listLibraries(ctx context.Context, server cluster.Conn) (map[string]string, error) {
	libraries, err := compat.Libraries(ctx, server)
	if compat.Is(err, compat.UnknownCommand) {
		return nil, nil
	}
	return libraries, err
}

// copyLibraries loads each library that is new to this run on every master, because a cluster
// does not propagate them.
func (j *job) copyLibraries(ctx context.Context, libraries map[string]string) error {
	j.loading.Lock()
	defer j.loading.Unlock()
	for _, name := range slices.Sorted(maps.Keys(libraries)) {
		code := libraries[name]
		if first, seen := j.libraries[name]; seen {
			if first != code {
				j.tally.addProblem(Problem{Library: name, Reason: "the source's servers hold different versions of it; the first was taken"})
			}
			continue
		}
		err := errors.Join(cluster.AskAll(j.target.masters, func(m *master) error { return j.loadLibrary(ctx, m.conn, name, code) })...)
		conflict, isConflict := errors.AsType[*ConflictError](err)
		switch refusal, refused := errors.AsType[cluster.Refusal](err); {
		case isConflict && j.Options.Existing == Stop:
			return conflict
		case refused:
			j.tally.addProblem(Problem{Library: name, Reason: fmt.Sprintf("the target (%s) refused it: %v", j.target.version, refusal)})
		case isConflict:
		case err != nil:
			return err
		default:
			j.tally.update(func(r *Report) { r.Libraries = append(r.Libraries, name) })
		}
		j.libraries[name] = code
	}
	return nil
}

func (j *job) loadLibrary(ctx context.Context, master cluster.Conn, name, code string) error {
	existing, err := listLibraries(ctx, master)
	if err != nil {
		return err
	}
	switch other, exists := existing[name]; {
	case exists && other == code:
		return nil
	case exists && j.Options.Existing != Replace:
		return &ConflictError{Library: name, Node: master.Address()}
	}
	return master.Do(ctx, "FUNCTION", "LOAD", "REPLACE", code).Err
}
