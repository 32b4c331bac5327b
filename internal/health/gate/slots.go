package gate

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// TakeSlots is the gate of a master that gets slots from others: it asks whether their clients can
// use the target's shard. The mover itself asks whether the target can load the keys, has room for
// them and takes writes, since it must know that for each window.
func TakeSlots(s *cluster.Snapshot, target *cluster.Node, sources []*cluster.Node, facts Facts) (Verdict, error) {
	v := Verdict{passed: true}
	for _, source := range sources {
		if err := v.takeFrom(s, target, source, facts); err != nil {
			return v, err
		}
	}
	return v, nil
}

func (v *Verdict) takeFrom(s *cluster.Snapshot, target, source *cluster.Node, facts Facts) error {
	shard := shardOf(s, target.ID)
	for _, node := range shard {
		if err := checkNotExposed(node, source, facts); err != nil {
			return err
		}
		v.matchUsers(node, source, facts)
	}
	v.add(hostname(source, target, facts)...)

	switch missing, names := missingLibraries(target, source, facts); {
	case missing == nil:
	case target.Slots.IsZero():
		for _, c := range v.Copies { // from an earlier source
			missing = slices.DeleteFunc(missing, func(l Library) bool {
				return slices.ContainsFunc(c.Libraries, func(copied Library) bool { return copied.Name == l.Name })
			})
		}
		if len(missing) > 0 {
			v.Copies = append(v.Copies, Copy{To: target, From: source, Libraries: missing})
		}
	default: // either master's may be the outdated set
		v.add(riskOf(MissingFunctions, risk.Downtime, target,
			fmt.Sprintf("%s lacks function libraries of %s (%s), so FCALL would fail in the slots that it takes", target, source, phrase.List(names)),
			"load them there")...)
	}
	if !v.has(LessPersistence, "") {
		v.add(KeepsPersistence(source, shard, facts)...)
	}
	return nil
}
