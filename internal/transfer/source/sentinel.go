package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const sentinelInterval = 250 * time.Millisecond

// Group names a master that Sentinels watch.
type Group struct {
	Name      string
	Sentinels []cluster.Address
	MaxWait   time.Duration // for a new master
	// OnRestart is told why a master is read again from its start.
	OnRestart func(master cluster.Address, cause error)
}

type sentinels struct {
	Group
	servers *cluster.Client
	logins  []*cluster.Client // the Sentinels are asked with their own, and then with the servers'
	reading layout.Server     // the master that visit is at
}

// OpenSentinel opens whichever server is the group's master.
func OpenSentinel(ctx context.Context, login Login, group Group) (*Source, error) {
	src := &Source{Kind: Sentinel}
	src.connect(login)
	s := &sentinels{Group: group, servers: src.Client, logins: []*cluster.Client{src.sentinelClient, src.Client}}
	master, err := s.master(ctx)
	if err != nil {
		src.Close()
		return nil, err
	}
	src.Name, src.Parts, src.Layout = fmt.Sprintf("%s (%s)", group.Name, master), []Part{{Name: group.Name, Visit: s.visit, Recheck: s.recheck}}, s.layout
	return src, nil
}

// layout looks up the master. It adds the Sentinels' peers to those that are asked from now on.
func (s *sentinels) layout(ctx context.Context) (*layout.Layout, error) {
	w, err := s.withPeers(ctx)
	if err != nil {
		return nil, err
	}
	s.Sentinels = w.Sentinels
	if w.master, err = s.master(ctx); err != nil {
		return nil, err
	}
	l, err := layout.Of(ctx, s.servers.Dial(w.master))
	l.Confirm, l.Replicas, l.FailoverAfter = w.confirm, replicasOf(s.servers, l, w), w.downAfter
	return l, err
}

// visit starts over on each new master, where the old cursor means nothing. It refuses a master
// that lacks writes which were read, since its older values would replace the copies.
func (s *sentinels) visit(ctx context.Context, read Reader) error {
	const maxRestarts = 10
	var cause error
	var last *layout.Layout
	for range maxRestarts {
		l, err := s.awaitLayout(ctx)
		if err == nil && last != nil {
			err = l.RequireHistoryOf(ctx, last)
		}
		if err != nil {
			return errors.Join(cause, err)
		}
		master := l.Servers[0].Address()
		if last, s.reading = l, l.Servers[0]; cause != nil {
			s.OnRestart(master, cause)
		}
		if cause = s.readWhileMaster(ctx, l, read); ctx.Err() != nil || !lostMaster(cause, master) {
			return cause
		}
	}
	return fmt.Errorf("gave up after reading %s %d times: %w", s.Name, maxRestarts, cause)
}

func (s *sentinels) recheck(ctx context.Context) error { return s.reading.Recheck(ctx, s.MaxWait) }

func lostMaster(err error, master cluster.Address) bool {
	if failure, ok := errors.AsType[*cluster.CommandError](err); ok && failure.Node == master {
		return !cluster.Refused(err) || cluster.Transient(err) || compat.Is(err, compat.ReadOnly)
	}
	return layout.IsChanged(err)
}

func (s *sentinels) readWhileMaster(ctx context.Context, l *layout.Layout, read Reader) error {
	reading, stop := context.WithCancelCause(ctx)
	// The master may hang, so the Sentinels are asked apart from it.
	defer poll.Every(sentinelInterval, func() {
		if err := l.Confirm(reading); layout.IsChanged(err) {
			stop(err)
		}
	})()
	defer poll.Every(sentinelInterval, func() {
		_, _ = l.Check(reading) // it notes how far the history is settled; the reader meets any failure too
	})()
	defer stop(nil) // first, so that neither is waited for
	if err := read(reading, l.Servers[0].Conn); err != nil {
		return err
	}
	if err := l.Confirm(ctx); layout.IsChanged(err) {
		return err
	}
	return nil
}

func (s *sentinels) awaitLayout(ctx context.Context) (l *layout.Layout, err error) {
	err = poll.Schedule{Interval: sentinelInterval}.Retry(ctx, func(waited time.Duration) (bool, error) {
		if l, err = s.layout(ctx); err != nil && waited > s.MaxWait {
			return false, fmt.Errorf("%s had no master for %v: %w", s.Name, s.MaxWait, err)
		}
		return err != nil, err
	})
	return l, err
}

func (s *sentinels) master(ctx context.Context) (cluster.Address, error) {
	named, err := newest(s.askAll(ctx, s.Sentinels))
	if err != nil {
		return named.master, err
	}
	info, err := s.servers.Dial(named.master).Info(ctx)
	if err == nil && (info["role"] != "master" || info.Int("loading") == 1) {
		err = fmt.Errorf("%s, which the Sentinels name, is not serving as a master", named.master)
	}
	return named.master, err
}

type masterReport struct {
	sentinel, master cluster.Address
	epoch            int64
	downAfter        time.Duration
	peers            []cluster.Address
	replicas         []layout.Listing
	runID            string
	failingOver      bool
	err              error
}

func (s *sentinels) askAll(ctx context.Context, addresses []cluster.Address) []masterReport {
	return cluster.AskAll(addresses, func(a cluster.Address) masterReport { return s.askOne(ctx, a) })
}

// newest returns the report with the highest config epoch, and fails if no Sentinel has answered.
func newest(reports []masterReport) (masterReport, error) {
	best := masterReport{epoch: -1}
	var failures []error
	for _, report := range reports {
		if failures = append(failures, report.err); report.err == nil && report.epoch > best.epoch {
			best = report
		}
	}
	if best.epoch < 0 {
		return best, errors.Join(failures...)
	}
	return best, nil
}

func (s *sentinels) askOne(ctx context.Context, sentinel cluster.Address) (report masterReport) {
	report.sentinel = sentinel
	var refusal error // of the first login, which is the Sentinels' own
	for _, login := range s.logins {
		replies := login.Dial(sentinel).Pipeline(ctx,
			cluster.Command{"SENTINEL", "MASTER", s.Name}, cluster.Command{"SENTINEL", "GET-MASTER-ADDR-BY-NAME", s.Name},
			cluster.Command{"SENTINEL", "SENTINELS", s.Name}, cluster.Command{"SENTINEL", "REPLICAS", s.Name})
		switch report.err = replies[:2].Err(); {
		case compat.Is(report.err, compat.LoginRefused):
			refusal = cmp.Or(refusal, report.err)
			report.err = fmt.Errorf("%w; the Sentinels' own login is set by --sentinel-user and --sentinel-password-file", refusal)
			continue
		case compat.Is(report.err, compat.UnknownGroup):
			report.err = fmt.Errorf("%s watches no master named %q; SENTINEL MASTERS lists the names", sentinel, s.Name)
		case cluster.Unavailable(report.err):
			report.err = fmt.Errorf("%w; is it a Sentinel?", report.err)
		case report.err == nil:
			if where := replies[1].Items(); len(where) == 2 {
				report.master = cluster.Address{Host: where[0].Text(), Port: int(where[1].Int())}
			}
			fields := replies[0].Fields()
			report.epoch, report.downAfter = fields["config-epoch"].Int(), time.Duration(fields["down-after-milliseconds"].Int())*time.Millisecond
			report.runID, report.failingOver = fields["runid"].Text(), strings.Contains(fields["flags"].Text(), "failover_in_progress")
			report.peers = list.Map(replies[2].Items(), addressOf)
			for _, replica := range replies[3].Items() {
				report.replicas = append(report.replicas, layout.Listing{Address: addressOf(replica), Field: "run_id", Value: replica.Fields()["runid"].Text()})
			}
		}
		break
	}
	return report
}

func addressOf(instance cluster.Reply) cluster.Address {
	return cluster.Address{Host: instance.Fields()["ip"].Text(), Port: int(instance.Fields()["port"].Int())}
}
