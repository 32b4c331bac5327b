package keyscan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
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
	live := list.Filter(s.masters(s.Filter.slots()), (*cluster.Node).Reachable)
	offers := cluster.AskAll(live, func(master *cluster.Node) offer {
		return offer{master, probeCapture(ctx, s.captureConn(master)), strings.HasSuffix(master.Info["maxmemory_policy"], "-lfu")}
	})
	byCPU, byFrequency := chooseMeasures(offers)
	if len(offers) > 0 && len(byCPU)+len(byFrequency) == 0 && ctx.Err() == nil {
		return nil, nil, nothingOffered(offers)
	}
	mostCPU, mostFrequent := &leaders{count: count}, &leaders{count: count}
	gaps, err := s.run(ctx, nil, func(master *cluster.Node) error {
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
	lacks := list.Map(list.GroupBy(offers, offer.lack), func(alike []offer) string {
		return phrase.List(list.Map(alike, func(o offer) *cluster.Node { return o.master })) + ": " + alike[0].lack()
	})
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

// A node has room for one HOTKEYS capture, and START discards the results of a stopped one.
// So rcm starts one only where there is none, and recognises its own by its start time.

// If rcm is killed, the server ends the capture this long after rcm would have.
const captureGrace = 10 * time.Second

var (
	errNoHotKeys      = errors.New("the server has no HOTKEYS START")
	errCaptureRunning = errors.New("another HOTKEYS capture is running; try again when it has ended")
	errCaptureKept    = errors.New("the results of an earlier HOTKEYS capture are there; read them with HOTKEYS GET, and if nobody needs them, run HOTKEYS RESET")
)

// capture is a reply to HOTKEYS GET. It is empty if the node has none.
type capture map[string]cluster.Reply

func captureOf(reply cluster.Reply) capture {
	if items := reply.Items(); len(items) > 0 {
		return items[0].Fields()
	}
	return nil
}

func (c capture) started() int64 { return c["collection-start-time-unix-ms"].Int() }

func (s *Scan) captureConn(master *cluster.Node) cluster.Conn {
	return s.Client.Conn(master).Database(*cmp.Or(s.Filter.Database, new(0)))
}

func probeCapture(ctx context.Context, conn cluster.Conn) error {
	reply := conn.Do(ctx, "HOTKEYS", "GET")
	switch found := captureOf(reply); {
	case reply.IsNil():
		return nil
	case compat.Is(reply.Err, compat.UnknownCommand):
		return errNoHotKeys
	case reply.Err != nil:
		return fmt.Errorf("HOTKEYS failed (%w)", errors.Unwrap(reply.Err))
	case found.started() == 0: // this server's HOTKEYS is a different command
		return errNoHotKeys
	case found["tracking-active"].Int() == 1:
		return errCaptureRunning
	}
	return errCaptureKept
}

func (s *Scan) rankCaptured(ctx context.Context, master *cluster.Node, best *leaders, duration time.Duration) error {
	conn, asked := s.captureConn(master), min(best.count, compat.MaxHotKeys)
	if !s.Filter.IsZero() || s.Filter.Type != "" { // the server cannot filter
		asked = compat.MaxHotKeys
	}
	result, err := s.runCapture(ctx, conn, asked, duration)
	if err != nil {
		return err
	}
	var keys []Ranked
	times := result["by-cpu-time-us"].Fields()
	for name, microseconds := range times {
		if s.Filter.Choose(name) {
			keys = append(keys, Ranked{Key: Key{Name: name, Master: master}, Figure: microseconds.Int()})
		}
	}
	if keys, err = s.withTypes(ctx, &pacedConn{conn: conn}, keys); err != nil {
		return err
	}
	keys = slices.DeleteFunc(keys, func(key Ranked) bool { return s.Filter.Type != "" && !strings.EqualFold(key.Type, s.Filter.Type) })
	if len(times) >= asked && len(keys) < best.count {
		s.Warn(fmt.Sprintf("%s reports only its %d hottest keys, so cooler ones of it are not ranked", master, asked))
	}
	s.count(list.Map(keys, func(r Ranked) Key { return r.Key }), 0)
	best.add(keys)
	return nil
}

func (s *Scan) runCapture(ctx context.Context, conn cluster.Conn, count int, duration time.Duration) (capture, error) {
	seconds := min(int((duration + captureGrace).Seconds()), compat.MaxHotKeysSeconds)
	start := cluster.Command{"HOTKEYS", "START", "METRICS", "1", "CPU", "COUNT", strconv.Itoa(count), "DURATION", strconv.Itoa(seconds)}
	if slots := s.Filter.slots(); slots.Len() == 1 {
		start = append(start, "SLOTS", "1", slots.String())
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	// An interrupt must not lose the reply that identifies the capture, or prevent its removal.
	steady := context.WithoutCancel(ctx)
	replies := conn.Pipeline(steady, start, cluster.Command{"HOTKEYS", "GET"})
	if err := replies.Err(); err != nil {
		return nil, err
	}
	interrupted := poll.Sleep(ctx, duration)

	reply := conn.Do(steady, "HOTKEYS", "GET")
	result, err := captureOf(reply), reply.Err
	if err == nil && result.started() != captureOf(replies[1]).started() {
		return nil, fmt.Errorf("%s: the HOTKEYS capture was removed or replaced while it ran", conn.Address())
	}
	if err == nil {
		err = conn.Pipeline(steady, cluster.Command{"HOTKEYS", "STOP"}, cluster.Command{"HOTKEYS", "RESET"}).Err()
	}
	if err != nil {
		s.Warn(fmt.Sprintf("rcm's HOTKEYS capture could not be removed (%v); it stops by itself within %d s, and HOTKEYS RESET then frees it", err, seconds))
	}
	return result, cmp.Or(interrupted, reply.Err)
}
