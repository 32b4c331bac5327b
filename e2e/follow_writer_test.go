package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// shuffler writes every type to a source, at random. Many of its commands fail, since a key may
// have any type by then.
type shuffler struct {
	client func(key string) redis.UniversalClient
	// sharded keeps the keys of one command under one hash tag.
	sharded bool
	random  *rand.Rand
	fixed   []any // if set, the only command

	writes atomic.Int64
	halt   func()
}

// briefPrefix begins the keys that expire during a test.
const briefPrefix = "brief:"

func (s *shuffler) start(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for tick := time.Tick(2 * time.Millisecond); ctx.Err() == nil; <-tick {
			key, command := s.next()
			if s.client(key).Do(context.WithoutCancel(ctx), command...).Err() == nil {
				s.writes.Add(1)
			}
		}
	})
	s.halt = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(s.halt)
}

func (s *shuffler) awaitWrites(t *testing.T, count int64) {
	t.Helper()
	goal := s.writes.Load() + count
	awaitTrue(t, "the source takes no writes", func() bool { return s.writes.Load() >= goal })
}

func (s *shuffler) next() (key string, command []any) {
	if s.fixed != nil {
		return "", s.fixed
	}
	r := s.random
	kinds := []string{"string", "list", "set", "hash", "zset", "stream"}
	kind, tag, n := kinds[r.IntN(len(kinds))], r.IntN(8), r.IntN(20)
	key = fmt.Sprintf("{%d}%s:%d", tag, kind, r.IntN(2))
	if !s.sharded {
		tag = r.IntN(8)
	}
	other, brief := fmt.Sprintf("{%d}%s:%d", tag, kind, r.IntN(3)), fmt.Sprint(briefPrefix, n)
	if r.IntN(20) == 0 {
		return brief, []any{"SET", brief, n, "PX", 1 + 10*n}
	}
	commands := map[string][][]any{
		"string": {
			{"SET", key, n},
			{"INCR", key},
			{"APPEND", key, n},
			{"SETBIT", key, n, 1},
			{"MSET", key, n, other, n},
			{"SET", key, n, "EX", 3600},
			{"EVAL", "redis.call('SET', KEYS[2], redis.call('APPEND', KEYS[1], 1))", 2, key, other},
		},
		"list": {{"RPUSH", key, n, n + 1}, {"LPOP", key}, {"RPOPLPUSH", key, other}, {"SORT", key, "STORE", other}},
		"set":  {{"SADD", key, n, "word"}, {"SPOP", key}, {"SUNIONSTORE", key, key, other}, {"SMOVE", key, other, n}},
		"hash": {{"HSET", key, n, n}, {"HINCRBYFLOAT", key, n, 0.5}, {"HDEL", key, n}, {"HEXPIRE", key, 3600, "FIELDS", 1, n}},
		"zset": {{"ZADD", key, r.Float64(), n}, {"ZPOPMIN", key}, {"ZINCRBY", key, 1, n}, {"ZUNIONSTORE", key, 2, key, other, "AGGREGATE", "MAX"}},
		"stream": {
			{"XADD", key, "MAXLEN", 30, "*", "n", n},
			{"XADD", key, "*", "n", n},
			{"XGROUP", "CREATE", key, n % 2, 0},
			{"XREADGROUP", "GROUP", n % 2, n % 3, "COUNT", 1, "STREAMS", key, ">"},
			{"XAUTOCLAIM", key, n % 2, n % 3, 0, 0, "COUNT", 1},
			{"EVAL", "local p = redis.call('XPENDING', KEYS[1], ARGV[1]); return p[2] and redis.call('XACK', KEYS[1], ARGV[1], p[2])", 1, key, n % 2},
		},
	}[kind]
	if r.IntN(8) == 0 {
		commands = [][]any{{"DEL", key}, {"RENAME", key, other}, {"EXPIRE", key, 3600 + 600*n}, {"PERSIST", key}, {"COPY", key, other, "REPLACE"}}
	}
	return key, commands[r.IntN(len(commands))]
}
