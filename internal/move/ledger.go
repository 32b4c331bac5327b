package move

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// history is what a run has done to slots, which a snapshot does not show.
type history struct {
	opened  cluster.SlotSet // marked on either node
	started cluster.SlotSet // in atomic jobs
	claimed cluster.SlotSet // that a target has been told to take
	closed  cluster.SlotSet // that have their new owner
	lost    cluster.SlotSet
}

// ledger keeps a run's history and reports its progress. It is the [method.Reporter] of every task.
type ledger struct {
	mover    *Mover
	stop     context.CancelCauseFunc // interrupts the run
	advanced atomic.Int64            // counts every sign of progress

	mu     sync.Mutex
	past   history
	losses []error
}

func (l *ledger) read() history { return l.update(func(*history) {}) }

// update returns the history after the change.
func (l *ledger) update(change func(*history)) history {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.past)
	return l.past
}

func (l *ledger) Opening(slots cluster.SlotSet) {
	l.update(func(h *history) { h.opened = h.opened.Union(slots) })
}

func (l *ledger) Starting(slots cluster.SlotSet) {
	l.update(func(h *history) { h.started = h.started.Union(slots) })
}

func (l *ledger) Carried(keys int) {
	if keys > 0 {
		l.advance(Carried{keys})
	}
}

func (l *ledger) Lost(slots cluster.SlotSet, cause error) {
	l.update(func(h *history) {
		if !slots.Minus(h.lost).IsZero() {
			h.lost, l.losses = h.lost.Union(slots), append(l.losses, cause)
		}
	})
	l.stop(cause)
}

// noteClosed reports those of a route's slots that it has not reported before.
func (l *ledger) noteClosed(r route) {
	var news cluster.SlotSet
	l.update(func(h *history) { news, h.closed = r.slots.Minus(h.closed), h.closed.Union(r.slots) })
	if !news.IsZero() {
		l.advance(Moved{r.source.Node, r.target.Node, news})
	}
}

func (l *ledger) advance(event Event) {
	l.advanced.Add(1)
	l.mover.mu.Lock()
	defer l.mover.mu.Unlock()
	l.mover.options.Report(event)
}

// withLosses puts the losses first. Neither an interrupt nor a later fault may hide one.
func withLosses(err error, losses []error) error {
	if len(losses) == 0 {
		return err
	}
	all := losses[0]
	for _, other := range append(losses[1:], err) {
		if other != nil && !strings.Contains(all.Error(), other.Error()) {
			all = advice.Errorf("%w; %s", all, advice.Of(other))
		}
	}
	return all
}
