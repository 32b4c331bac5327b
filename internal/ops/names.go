package ops

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// NameError is about a NODE that the user has named, and that is not there or not fit.
type NameError struct {
	Name string
	Err  error
}

func (e NameError) Error() string { return e.Err.Error() }
func (e NameError) Unwrap() error { return e.Err }

func find(s *cluster.Snapshot, name string) (*cluster.Node, error) {
	node, err := s.Find(name)
	if err != nil {
		return nil, NameError{name, err}
	}
	return node, nil
}

// FindMaster returns the master that a user has named.
func FindMaster(s *cluster.Snapshot, name string) (*cluster.Node, error) {
	node, err := find(s, name)
	if err == nil && !node.IsMaster() {
		return nil, NameError{name, fmt.Errorf("%s is a replica, and only masters hold slots", node)}
	}
	return node, err
}

// findAll returns each named node once.
func findAll(s *cluster.Snapshot, names []string, find func(*cluster.Snapshot, string) (*cluster.Node, error)) (nodes []*cluster.Node, err error) {
	for _, name := range names {
		node, err := find(s, name)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(nodes, node) {
			nodes = append(nodes, node)
		}
	}
	return nodes, nil
}

// Weight is the weight of a node's shard, as the user has given it.
type Weight struct {
	Node    string
	Amount  float64
	Profile string // empty for a flag
}

func (w Weight) orphaned() string {
	return fmt.Sprintf("@%s gives the weight %v to %s, which is down or is no single node of the cluster", w.Profile, w.Amount, w.Node)
}

// weightsToMove refuses if a shard may have lost its weight, since a move would then undo the
// balance that the profile asks for.
func weightsToMove(s *cluster.Snapshot, weights []Weight) (map[cluster.NodeID]float64, error) {
	byMaster, orphans, err := weightsByMaster(s, weights)
	unweighted := s.Filter(func(n *cluster.Node) bool {
		_, weighted := byMaster[n.ID]
		return !weighted && !n.Slots.IsZero()
	})
	if len(orphans) > 0 && len(unweighted) > 0 {
		return nil, fmt.Errorf("%s, and its shard could now be that of %s; correct the profile, or give every master a --weight",
			orphans[0].orphaned(), phrase.List(unweighted))
	}
	return byMaster, err
}

// weightsByMaster gives each weight to the master of its node's shard. The flags must come first,
// and override the profile. The orphans are the profile's weights whose shard cannot be told.
func weightsByMaster(s *cluster.Snapshot, weights []Weight) (byMaster map[cluster.NodeID]float64, orphans []Weight, err error) {
	flagged, saved := map[cluster.NodeID]float64{}, map[cluster.NodeID]float64{}
	for _, w := range weights {
		node, err := find(s, w.Node)
		if err != nil && w.Profile == "" {
			return nil, nil, err
		}
		if node != nil && node.IsReplica() {
			if w.Amount == 0 { // a drained master follows another, which must not be drained too
				continue
			}
			node = cmp.Or(s.Node(node.MasterID), node)
		}
		found, source := flagged, "--weight"
		if w.Profile != "" {
			// A dead master that has been replaced has no slots, and nothing names its successor.
			if node == nil || !node.Reachable() && node.Slots.IsZero() {
				if w.Amount != 0 && w.Amount != 1 {
					orphans = append(orphans, w)
				}
				continue
			}
			if _, overridden := flagged[node.ID]; overridden {
				continue
			}
			found, source = saved, "@"+w.Profile
		}
		if earlier, twice := found[node.ID]; twice && earlier != w.Amount {
			return nil, nil, optionErrorf("%s gives the shard of %s both %v and %v", source, node, earlier, w.Amount)
		}
		found[node.ID] = w.Amount
	}
	maps.Copy(saved, flagged)
	return saved, orphans, nil
}
