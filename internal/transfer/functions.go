package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// listLibraries returns the source code of each function library, which unlike a dump loads on any version.
func listLibraries(ctx context.Context, server cluster.Conn) (map[string]string, error) {
	libraries, err := compat.Libraries(ctx, server)
	if compat.Is(err, compat.UnknownCommand) {
		return nil, nil
	}
	return libraries, err
}

const differingVersions = "the source's servers hold different versions of it; the first was taken"

// copyLibraries loads each library that is new to this run on every master, since a cluster does not spread them.
func (j *job) copyLibraries(ctx context.Context, libraries map[string]string) error {
	j.loading.Lock()
	defer j.loading.Unlock()
	for _, name := range slices.Sorted(maps.Keys(libraries)) {
		code := libraries[name]
		if first, seen := j.libraries[name]; seen {
			if first != code {
				j.tally.AddProblem(Problem{Library: name, Reason: differingVersions})
			}
			continue
		}
		err := j.loadEverywhere(ctx, name, code, j.Options.Existing == Replace)
		conflict, isConflict := errors.AsType[*ConflictError](err)
		switch {
		case isConflict && j.Options.Existing == Stop:
			return conflict
		case cluster.Refused(err):
			j.tally.AddProblem(j.libraryProblem(name, err))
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

func (j *job) libraryProblem(name string, err error) Problem {
	refusal, _ := errors.AsType[cluster.Refusal](err)
	return Problem{Library: name, Reason: fmt.Sprintf("the target (%s) refused it: %v", j.Target.Limits.Version, refusal)}
}

func (j *job) loadEverywhere(ctx context.Context, name, code string, replace bool) error {
	return errors.Join(cluster.AskAll(j.Target.Masters, func(m *target.Master) error {
		existing, err := listLibraries(ctx, m.Conn)
		switch other, exists := existing[name]; {
		case err != nil, exists && other == code:
			return err
		case exists && !replace:
			return &ConflictError{Library: name, Node: m.Address()}
		}
		return m.Do(ctx, "FUNCTION", "LOAD", "REPLACE", code).Err
	})...)
}

// CopyLibraries gives every master the source's function libraries, and deletes those that
// were copied earlier and that the source no longer has.
func (m *Mirror) CopyLibraries(ctx context.Context) error {
	m.loading.Lock()
	defer m.loading.Unlock()
	wanted, problems, hidden, err := m.sourceLibraries(ctx)
	if err = cmp.Or(err, m.Consent.Require(hidden...)); err != nil {
		return err
	}
	report := m.tally.Report()
	for _, name := range list.Filter(report.Libraries, func(name string) bool { return wanted[name] == "" }) {
		if err := list.DoAtOnce(m.Target.Masters, func(master *target.Master) error {
			if existing, err := listLibraries(ctx, master.Conn); existing[name] == "" {
				return err
			}
			return master.Do(ctx, "FUNCTION", "DELETE", name).Err
		}); err != nil {
			return err
		}
	}
	var loaded []string
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		err := m.loadEverywhere(ctx, name, wanted[name], m.Consent.Accepts(OwnData("")) || slices.Contains(report.Libraries, name))
		switch conflict, isConflict := errors.AsType[*ConflictError](err); {
		case isConflict:
			return m.Consent.Require(OwnData(conflict.Error()))
		case compat.Barred(err):
			problems = append(problems, m.libraryProblem(name, err))
		case err != nil:
			return err
		default:
			loaded = append(loaded, name)
		}
	}
	m.tally.update(func(r *Report) {
		for _, old := range list.Filter(report.Problems, func(p Problem) bool { return p.Library != "" }) {
			m.tally.unlist(old.subject())
		}
		for _, problem := range problems {
			m.tally.list(problem)
		}
		r.Libraries = loaded
	})
	return nil
}

// sourceLibraries merges the libraries of all servers. Where they differ, the first server's is taken.
func (m *Mirror) sourceLibraries(ctx context.Context) (merged map[string]string, differing []Problem, hidden []risk.Risk, err error) {
	found, err := list.MapAtOnce(m.From.Servers, func(s layout.Server) (i inventory, err error) {
		i.libraries, i.risks, err = source.Libraries(ctx, s.Conn)
		return i, err
	})
	merged = map[string]string{}
	for _, s := range found {
		hidden = append(hidden, s.risks...)
		for name, code := range s.libraries {
			if merged[name] = cmp.Or(merged[name], code); merged[name] != code {
				differing = append(differing, Problem{Library: name, Reason: differingVersions})
			}
		}
	}
	return merged, differing, hidden, err
}

// DifferingLibrary returns the name of a library that a master has with other code, or "".
func (m *Mirror) DifferingLibrary(ctx context.Context) (string, error) {
	wanted, _, _, err := m.sourceLibraries(ctx)
	if len(wanted) == 0 {
		return "", err
	}
	names, err := list.MapAtOnce(m.Target.Masters, func(master *target.Master) (string, error) {
		existing, err := listLibraries(ctx, master.Conn)
		for name, code := range existing {
			if cmp.Or(wanted[name], code) != code {
				return name, nil
			}
		}
		return "", err
	})
	return cmp.Or(names...), err
}
