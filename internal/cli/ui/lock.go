package ui

import (
	"time"

	"github.com/rcm-cli/rcm/internal/server/holder"
)

// Lock says who holds a cluster's lock.
type Lock struct {
	Kind    holder.Kind  `json:"kind"`
	Message string       `json:"message"`
	Node    Node         `json:"node"`
	Client  string       `json:"client"`
	Process *LockProcess `json:"process,omitempty"`
	Move    *LockMove    `json:"move,omitempty"`
}

// LockProcess is the run of rcm that holds the lock.
type LockProcess struct {
	Command string    `json:"command"`
	User    string    `json:"user"`
	Host    string    `json:"host"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
}

// LockMove says how far the holder's move is.
type LockMove struct {
	Slots    int64 `json:"slots_moved"`
	AllSlots int64 `json:"slots"`
	Keys     int64 `json:"keys_moved"`
	AllKeys  int64 `json:"keys"`
}

// LockOf returns nil if there is no holder.
func LockOf(h *holder.Holder) *Lock {
	if h == nil {
		return nil
	}
	return &Lock{h.Kind, h.String(), NodeOf(h.Node), h.Client, (*LockProcess)(h.Process), (*LockMove)(h.Move)}
}

// render prints nothing if the lock is nil.
func (l *Lock) render(p *Page) {
	if l != nil {
		p.Labelled(Caution, "Locked: ", l.Message+".")
	}
}
