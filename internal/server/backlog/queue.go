package backlog

import (
	"container/heap"
	"time"
)

type queued struct {
	key     string
	changed time.Duration
}

// queue is a heap with the oldest change first.
type queue []queued

func (q queue) Len() int           { return len(q) }
func (q queue) Less(i, j int) bool { return q[i].changed < q[j].changed }
func (q queue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(entry any)    { *q = append(*q, entry.(queued)) }

// Pop returns nothing, which saves an allocation for each key.
func (q *queue) Pop() any {
	last := len(*q) - 1
	(*q)[last], *q = queued{}, (*q)[:last]
	return nil
}

func (q *queue) pop() (key string) {
	key = (*q)[0].key
	heap.Pop(q)
	return key
}
