package source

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
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	helloChannel     = "__sentinel__:hello"
	helloTimeout     = 5 * time.Second // each Sentinel says hello every two seconds
	assumedDownAfter = time.Second     // for Sentinels that cannot be asked
)

// watchers are the Sentinels of one master. It is the zero value if there are none.
type watchers struct {
	*sentinels
	master      cluster.Address // as they name it
	downAfter   time.Duration   // the shortest among them
	unwatchable error           // why they are not known, if that is so
}

// withPeers asks the Sentinels and their peers, since each has its own setting and any may die.
func (s *sentinels) withPeers(ctx context.Context) (watchers, error) {
	reports := s.askAll(ctx, s.Sentinels)
	peers := list.FlatMap(reports, func(report masterReport) []cluster.Address { return report.peers })
	slices.SortFunc(peers, cluster.Address.Compare)
	isKnown := func(a cluster.Address) bool { return slices.Contains(s.Sentinels, a) }
	reports = append(reports, s.askAll(ctx, slices.DeleteFunc(slices.Compact(peers), isKnown))...)

	best, err := newest(reports)
	w := watchers{sentinels: new(*s), master: best.master}
	for _, report := range list.Filter(reports, func(report masterReport) bool { return report.err == nil }) {
		if w.downAfter = shortest(w.downAfter, report.downAfter); !isKnown(report.sentinel) {
			w.Sentinels = append(slices.Clip(w.Sentinels), report.sentinel)
		}
	}
	return w, err
}

// shortest returns the shorter of two limits, of which 0 means none.
func shortest(a, b time.Duration) time.Duration { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// confirm fails unless a Sentinel still names the master, and none is replacing it.
func (w watchers) confirm(ctx context.Context) error {
	// A Sentinel that does not answer must not use up a cutover's pause.
	if deadline, limited := ctx.Deadline(); limited {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/8)
		defer cancel()
	}
	best, failingOver := masterReport{epoch: -1}, false
	for _, report := range w.askAll(ctx, w.Sentinels) {
		if failingOver = failingOver || report.failingOver; report.err == nil && (report.epoch > best.epoch || report.failingOver) {
			best = report
		}
	}
	switch {
	case best.epoch < 0:
		return layout.UnconfirmedError(fmt.Sprintf("no Sentinel of %s answers, so another master may have taken over", w.Name))
	case best.master != w.master:
		return layout.ChangedError(fmt.Sprintf("the Sentinels have chosen %s as the master of %s", best.master, w.Name))
	case failingOver:
		return layout.UnconfirmedError(fmt.Sprintf("a Sentinel is failing %s over", w.Name))
	}
	return nil
}

// layoutOf is for servers that the user has named directly. Sentinels may watch them all the same.
func (s *Source) layoutOf(ctx context.Context, owner func(key string) int, conns ...cluster.Conn) (*layout.Layout, error) {
	l, err := layout.Of(ctx, conns...)
	if err != nil {
		return nil, err
	}
	if unlinked, found := list.Find(l.Servers, func(s layout.Server) bool { return s.Info["master_link_status"] == "down" }); found {
		return nil, fmt.Errorf("%s is a replica without a link to its master", unlinked.Address())
	}
	found, err := list.MapAtOnce(l.Servers, func(server layout.Server) (watchers, error) { return s.findWatchers(ctx, server) })
	for _, w := range found {
		l.Unwatchable, l.FailoverAfter = cmp.Or(l.Unwatchable, w.unwatchable), shortest(l.FailoverAfter, w.downAfter)
	}
	groups := list.Filter(found, func(w watchers) bool { return w.sentinels != nil })
	l.Confirm = func(ctx context.Context) error {
		return list.DoAtOnce(groups, func(w watchers) error { return w.confirm(ctx) })
	}
	l.Owner, l.Replicas = owner, replicasOf(s.Client, l, groups...)
	return l, err
}

// replicasOf also asks the Sentinels, since they may promote a replica that has lost its link.
func replicasOf(client *cluster.Client, l *layout.Layout, groups ...watchers) func(context.Context) ([]layout.Replica, error) {
	return func(ctx context.Context) ([]layout.Replica, error) {
		reports := list.FlatMap(groups, func(w watchers) []masterReport { return w.askAll(ctx, w.Sentinels) })
		named := list.FlatMap(reports, func(report masterReport) []layout.Listing { return report.replicas })
		return layout.ReplicasOf(ctx, client, l.Servers, named), nil
	}
}

func (s *Source) findWatchers(ctx context.Context, server layout.Server) (watchers, error) {
	if known, ok := s.discovered.Load(server.Address()); ok {
		w := known.(watchers)
		if err := w.confirm(ctx); layout.IsChanged(err) {
			return watchers{}, fmt.Errorf("%w: %w; import from redis-sentinel://%s/%s", layout.ErrDeposed, err, w.Sentinels[0], w.Name)
		}
		return w, nil
	}
	if server.Info["master_host"] != "" {
		return watchers{}, nil
	}
	watched, err := isWatched(ctx, server.Conn)
	if compat.Barred(err) {
		return watchers{unwatchable: fmt.Errorf("rcm cannot tell whether Sentinels watch %s: %w; allow that, or name them with redis-sentinel://", server.Address(), err)}, nil
	}
	if !watched {
		return watchers{}, err
	}
	w, err := s.askWatchers(ctx, server)
	if err != nil {
		err = fmt.Errorf("rcm cannot ask the Sentinels that watch %s: %w", server.Address(), err)
		return watchers{downAfter: assumedDownAfter, unwatchable: err}, context.Cause(ctx)
	}
	s.discovered.Store(server.Address(), w)
	return w, nil
}

func isWatched(ctx context.Context, server cluster.Conn) (bool, error) {
	subscribers := server.Do(ctx, "PUBSUB", "NUMSUB", helloChannel)
	if !compat.Barred(subscribers.Err) {
		return subscribers.Fields()[helloChannel].Int() > 0, subscribers.Err
	}
	if clients := server.Do(ctx, "CLIENT", "LIST", "TYPE", "pubsub"); clients.Err == nil {
		return strings.Contains(clients.Text(), " name=sentinel-"), nil
	}
	return false, subscribers.Err
}

func (s *Source) askWatchers(ctx context.Context, server layout.Server) (watchers, error) {
	group, err := awaitHello(ctx, server.Conn)
	if err != nil {
		return watchers{}, err
	}
	// The source's password is not sent to an address that any client could have published.
	w, err := (&sentinels{Group: group, logins: []*cluster.Client{s.sentinelClient}}).withPeers(ctx)
	if err != nil {
		return w, err
	}
	// They may have another address for the server than the user has.
	if id := w.askOne(ctx, group.Sentinels[0]).runID; server.Info["run_id"] != "" && id != "" && id != server.Info["run_id"] {
		return w, fmt.Errorf("they name another server, at %s, as the master of %s", w.master, w.Name)
	}
	return w, nil
}

// awaitHello returns the group of the first Sentinel that announces itself on a server.
func awaitHello(ctx context.Context, server cluster.Conn) (Group, error) {
	conn, err := wire.Dial(ctx, server, helloTimeout)
	if err != nil {
		return Group{}, err
	}
	defer conn.Close()
	conn.Send("SUBSCRIBE", helloChannel)
	if err := conn.Outcome("SUBSCRIBE").Err; err != nil {
		return Group{}, err
	}
	conn.Next("SUBSCRIBE")
	conn.Outcome("SUBSCRIBE") // "message"
	conn.Outcome("SUBSCRIBE") // the channel
	const longest = 4096
	hello := make([]byte, max(0, min(conn.Next("SUBSCRIBE").N, longest)))
	if conn.Fill(hello); conn.Err() != nil {
		return Group{}, conn.Err()
	}
	// The Sentinel's IP, port, ID and epoch, and the master's name, IP, port and epoch.
	fields := strings.Split(string(hello), ",")
	if len(fields) != 8 {
		return Group{}, errors.New("a hello is not a Sentinel's")
	}
	port, err := strconv.Atoi(fields[1])
	return Group{Name: fields[4], Sentinels: []cluster.Address{{Host: fields[0], Port: port}}}, err
}
