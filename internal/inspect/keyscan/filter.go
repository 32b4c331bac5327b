package keyscan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Filter chooses keys. The zero value chooses all.
type Filter struct {
	keyname.Patterns
	Type     string
	Database *int
	Without  cluster.SlotSet // the slots to leave out
}

func (f Filter) slots() cluster.SlotSet {
	if len(f.Match) == 0 {
		return cluster.AllSlots().Minus(f.Without)
	}
	return list.Union(f.Match, slotsMatching).Minus(f.Without)
}

func slotsMatching(pattern string) cluster.SlotSet {
	literal := pattern
	if wildcard := strings.IndexAny(literal, `*?[\`); wildcard >= 0 {
		literal = literal[:wildcard]
	}
	// A hash tag after a wildcard does not fix the slot, since the wildcard can match an earlier tag.
	if _, tagged := cluster.HashTag(literal); tagged || literal == pattern && literal != "" {
		return cluster.SlotsOf(cluster.KeySlot(literal))
	}
	return cluster.AllSlots()
}

// databases returns those of a master that are to be scanned. Where INFO is denied, that is each that can be selected.
func (f Filter) databases(ctx context.Context, master *cluster.Node, conn cluster.Conn) ([]int, error) {
	switch {
	case f.Database != nil:
		return []int{*f.Database}, nil
	case compat.Known(master.Info.Version()):
		return master.Info.Databases(), nil
	}
	for databases := []int{0}; ; databases = append(databases, len(databases)) {
		switch err := pipeline.TrySelect(ctx, conn, len(databases)); {
		case err == nil:
		case compat.Is(err, compat.NoSuchDatabase), cluster.Unavailable(err) && !compat.ClusterDatabases.In(compat.VersionFromHello(ctx, conn).Version()):
			return databases, nil
		default:
			return nil, err
		}
	}
}

// TypeError refuses a type that no key can have, or that is probably a typing mistake.
type TypeError struct{ Type, Reason string }

func (e *TypeError) Error() string {
	if meant := compat.TypeMeantBy(e.Type); meant != "" {
		return fmt.Sprintf("%.40q %s; did you mean %s?", e.Type, e.Reason, meant)
	}
	return fmt.Sprintf("%.40q %s; write %s, or a module's type as the TYPE command prints it", e.Type, e.Reason, strings.Join(compat.CoreTypes, ", "))
}

// CheckType returns a [*TypeError] if no server can have a type.
func CheckType(name string) error {
	if compat.OriginOfType(name) == compat.NoSuchType {
		return &TypeError{name, "is not a type of key"}
	}
	return nil
}

func (f Filter) checkModules(s *cluster.Snapshot) error {
	mayHaveModules := func(master *cluster.Node) bool {
		return !compat.ModulesInInfo.On(master) || len(master.Info.Modules()) > 0
	}
	if f.Type == "" || compat.OriginOfType(f.Type) == compat.BuiltIn || slices.ContainsFunc(s.Masters(), mayHaveModules) {
		return nil
	}
	return &TypeError{f.Type, "is not a built-in type, and no master has a module"}
}

// ErrNoDatabase means that no master has the filter's database.
var ErrNoDatabase = errors.New("the cluster has no such database")
