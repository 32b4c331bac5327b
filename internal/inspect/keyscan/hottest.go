package keyscan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// offer is the ways in which a master can tell its hot keys.
type offer struct {
	master    *cluster.Node
	noCapture error // why HOTKEYS cannot be used
	lfu       bool
}

// Hottest returns the count busiest keys. There is one ranking if all masters have a measure
// in common, and otherwise one for each measure. A HOTKEYS capture lasts for duration.
func (s *Scan) Hottest(ctx context.Context, count int, duration time.Duration) ([]Ranking, Gaps, error) {
	live := list.Filter(s.masters(), (*cluster.Node).Reachable)
	offers := cluster.AskAll(live, func(master *cluster.Node) offer {
		return offer{master, probeCapture(ctx, s.captureConn(master)), strings.HasSuffix(master.Info["maxmemory_policy"], "-lfu")}
	})
	byCPU, byFrequency := chooseMeasures(offers)
	if len(offers) > 0 && len(byCPU)+len(byFrequency) == 0 && ctx.Err() == nil {
		return nil, nil, nothingOffered(offers)
	}
	mostCPU, mostFrequent := &leaders{count: count}, &leaders{count: count}
	gaps, err := s.run(ctx, func(master *cluster.Node) error {
		switch {
		case slices.Contains(byCPU, master):
			return s.rankCaptured(ctx, master, mostCPU, duration)
		case slices.Contains(byFrequency, master):
			return s.rankAll(ctx, master, mostFrequent, func(key string) cluster.Command { return cluster.Command{"OBJECT", "FREQ", key} })
		}
		return fmt.Errorf("%s: %s", master, offers[slices.Index(live, master)].lack())
	})
	rankings := []Ranking{{CPU, byCPU, mostCPU.ranked()}, {Frequency, byFrequency, mostFrequent.ranked()}}
	return slices.DeleteFunc(rankings, func(r Ranking) bool { return r.Masters == nil }), gaps, err
}

// chooseMeasures prefers HOTKEYS, which shows current traffic and needs no scan. It uses LFU
// throughout if that is the only measure that all masters have.
func chooseMeasures(offers []offer) (byCPU, byFrequency []*cluster.Node) {
	onlyLFUInCommon := slices.ContainsFunc(offers, func(o offer) bool { return o.noCapture != nil }) && list.Every(offers, func(o offer) bool { return o.lfu })
	for _, o := range offers {
		switch {
		case o.noCapture == nil && !onlyLFUInCommon:
			byCPU = append(byCPU, o.master)
		case o.lfu:
			byFrequency = append(byFrequency, o.master)
		}
	}
	return byCPU, byFrequency
}

func nothingOffered(offers []offer) error {
	var lacks []string
	masters := map[string][]*cluster.Node{}
	for _, o := range offers {
		if masters[o.lack()] == nil {
			lacks = append(lacks, o.lack())
		}
		masters[o.lack()] = append(masters[o.lack()], o.master)
	}
	for i, lack := range lacks {
		lacks[i] = phrase.List(masters[lack]) + ": " + lack
	}
	text := advice.List("no master can tell its hottest keys:", lacks)
	if slices.ContainsFunc(offers, func(o offer) bool { return errors.Is(o.noCapture, errNoHotKeys) }) {
		text = advice.Lines(text, advice.Textf("Ranking needs the HOTKEYS of %s, or an LFU maxmemory-policy, which also changes what is evicted. "+
			"'rcm top' shows the busiest node, and 'rcm slowlog' the slowest commands.", compat.HotKeysReleases))
	}
	return text.Err(nil)
}

func (o offer) lack() string {
	policy := "maxmemory-policy could not be read"
	if name := o.master.Info["maxmemory_policy"]; name != "" {
		policy = "maxmemory-policy is " + name + ", not LFU"
	}
	return fmt.Sprintf("%s, and %v", policy, o.noCapture)
}
