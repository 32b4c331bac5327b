package settings

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of a change of settings.
const (
	EvictsKeys        risk.Code = "setting-evicts-keys"
	StopsWrites       risk.Code = "setting-stops-writes"
	DropsPersistence  risk.Code = "setting-drops-persistence"
	BreaksLinks       risk.Code = "setting-breaks-links"
	LocksOutClients   risk.Code = "setting-locks-out-clients"
	DisturbsFailovers risk.Code = "setting-disturbs-failovers"
)

// Gate returns the risks of setting the pairs on the nodes of a [Survey], or refuses to. It judges only
// the values that would change. Settings that are never safe have been refused by [Parse] already.
func Gate(pairs []Pair, old []Reading) ([]risk.Risk, error) {
	var edits []edit
	for _, reading := range list.Filter(old, func(r Reading) bool { return r.Node.Reachable() }) {
		e := newEdit(reading, pairs)
		if err := cmp.Or(e.requireListener(), e.requireLogin()); err != nil {
			return nil, err
		}
		edits = append(edits, e)
	}
	return slices.Concat(list.Map(rules, func(r rule) []risk.Risk { return r.apply(edits) })...), nil
}

// rule finds one cause of a risk.
type rule struct {
	code risk.Code
	flag risk.Flag
	// harm says what the change does to a node, or is empty.
	harm   func(edit) string
	remedy string
}

// apply makes one risk of all the nodes that are harmed, with the figures of the first.
func (r rule) apply(edits []edit) []risk.Risk {
	harmed := list.Filter(edits, func(e edit) bool { return r.harm(e) != "" })
	if harmed == nil {
		return nil
	}
	others := list.Map(harmed[1:], func(e edit) *cluster.Node { return e.Node })
	message := fmt.Sprintf("on %s, %s", harmed[0].Node, r.harm(harmed[0]))
	if others != nil {
		message += fmt.Sprintf(" (likewise on %s)", phrase.List(others))
	}
	// The remedy is part of the subject, to tell apart the rules that share a code.
	return []risk.Risk{{Code: r.code, Flag: r.flag, Subject: fmt.Sprint(r.remedy, harmed[0].Node, others), Message: message, Remedy: r.remedy}}
}

// edit is one node's settings before and after a change, by their usual names.
type edit struct {
	Reading
	before, after cluster.Info
}

func newEdit(old Reading, pairs []Pair) edit {
	e := edit{old, cluster.Info{}, cluster.Info{}}
	for name, value := range old.Values {
		name, value = compat.UsualName(name), compat.NormalValue(name, value)
		e.before[name], e.after[name] = value, value
	}
	for _, pair := range pairs {
		if !old.holds(pair) {
			e.after[compat.UsualName(pair.Name)] = compat.NormalValue(pair.Name, pair.Value)
		}
	}
	return e
}

// changed names those of the settings that get another value, as in "a and b".
func (e edit) changed(names ...string) string {
	return strings.Join(slices.DeleteFunc(names, func(name string) bool { return e.before[name] == e.after[name] }), " and ")
}

// starts reports whether a condition on the settings becomes true.
func (e edit) starts(holds func(cluster.Info) bool) bool { return holds(e.after) && !holds(e.before) }

func (e edit) turns(name, value string) bool {
	return e.after[name] == value && e.before[name] != value
}

// lowers reports whether a limit gets tighter. A limit of 0 means none.
func (e edit) lowers(name string) bool {
	before, after := e.before.Int(name), e.after.Int(name)
	return after > 0 && (before == 0 || after < before)
}

// requireListener refuses to move the bus or replication to a kind of port that the node lacks.
func (e edit) requireListener() error {
	for _, name := range []string{"tls-cluster", "tls-replication"} {
		for value, port := range map[string]string{"yes": "tls-port", "no": "port"} {
			if e.turns(name, value) && e.after.Int(port) == 0 {
				return fmt.Errorf("%s=%s would cut the links to %s, whose %s is 0, so nothing was changed; first give every node a %[4]s", name, value, e.Node, port)
			}
		}
	}
	return nil
}

// requireLogin refuses to turn off protected mode or client certificates where there is no password.
func (e edit) requireLogin() error {
	name := "protected-mode"
	opens := e.turns(name, "no")
	if e.before["tls-auth-clients"] == "yes" && e.after["tls-auth-clients"] != "yes" && e.after.Int("tls-port") > 0 {
		name, opens = "tls-auth-clients", true
	}
	if !opens || e.DefaultHasPassword {
		return nil
	}
	return fmt.Errorf("the default user of %s has no password, so %s=%s would let anyone read its data, and nothing was changed; first give that user a password, or turn it off", e.Node, name, e.after[name])
}
