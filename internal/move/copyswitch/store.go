package copyswitch

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// storeScript runs commands in slots that another node owns. It marks the slots as importing only
// while it runs, because other tools would take the copies under a marker for moved keys. The
// tokens must be those of this window, so that a script that arrives late changes no key.
const storeScript = readSlots + `local owner, stage, move = ARGV[2], ARGV[3], ARGV[4]
local replies = {}
local ran, failure = pcall(function()
  for i, slot in ipairs(slots) do
    redis.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', owner)
    if stage == 'empty' then
      local keys = redis.call('CLUSTER', 'COUNTKEYSINSLOT', slot)
      if keys > 0 and keys > redis.call('HEXISTS', tokens[i], 'move') then error({err = 'NOTEMPTY the slot has keys'}) end
    elseif (redis.call('HGET', tokens[i], 'move') or stage == 'stale' and move) ~= move then
      error({err = 'NOTOKEN the copies are gone, or are those of another run'})
    end
  end
  local words, run, ok, at, count = ARGV, redis.pcall, {ok = 'OK'}, 5, 0
  while words[at] do
    count = count + 1
    if words[at] == '3' and words[at + 1] == 'SET' and run('SETNX', words[at + 2], words[at + 3]) == 1 then
      replies[count], at = ok, at + 4 -- most keys; a number is the cheapest reply
    else
      local final = at + words[at]
      if words[at + 1] == 'RESTORE' then words[at + 1] = 'RESTORE-ASKING' end
      replies[count], at = run(unpack(words, at + 1, final)), final + 1
    end
  end
end)
if stage ~= 'marked' or not ran then
  for _, slot in ipairs(slots) do redis.pcall('CLUSTER', 'SETSLOT', slot, 'STABLE') end
end
if ran then return replies end
return {err = failure.err or 'ERR ' .. failure}`

var notEmpty, noToken = compat.ErrorClass{"NOTEMPTY"}, compat.ErrorClass{"NOTOKEN"}

// stage is how far a window is on its target.
type stage string

const (
	empty  stage = "empty"  // it must have no key, but for the token of a try that timed out
	filled stage = "filled" // it has the tokens
	marked stage = "marked" // it is importing, and must stay so
	stale  stage = "stale"  // it is being deleted, and may lack tokens
)

// store is the [copier.Target] for the slots of a window.
type store struct {
	master  *target.Master
	owner   cluster.NodeID
	timeout time.Duration
	pace    func(ctx context.Context, bytes int64) error

	move  string // as in the window's tokens
	stage stage
}

// script returns the start of the EVAL for commands in the slots.
func (s *store) script(slots []cluster.Slot) cluster.Command {
	return cluster.Command{"EVAL", storeScript, "0", slotList(slots), string(s.owner), string(s.stage), s.move}
}

// run runs commands in the slots, and then sends those in after as they are.
func (s *store) run(ctx context.Context, slots []cluster.Slot, commands []cluster.Command, after ...cluster.Command) (replies, later cluster.Replies) {
	script := s.script(slots)
	for _, command := range commands {
		script = append(append(script, strconv.Itoa(len(command))), command...)
	}
	all := s.master.Pipeline(ctx, append([]cluster.Command{{"ASKING"}, script}, after...)...)
	replies = make(cluster.Replies, len(commands))
	copy(replies, all[1].Items())
	for i := range replies {
		if err := all[:2].Err(); err != nil {
			replies[i].Err = err
		} else if replies[i].Err != nil {
			replies[i].Err = &cluster.CommandError{Node: s.master.Address(), Command: commands[i][0], Err: replies[i].Err}
		}
	}
	return replies, all[2:]
}

func (s *store) Run(ctx context.Context, _ int, key string, commands ...cluster.Command) cluster.Replies {
	bytes := list.Sum(commands, func(command cluster.Command) int {
		return list.Sum(command, func(word string) int { return len(word) })
	})
	if err := s.pace(ctx, int64(bytes)); err != nil {
		return slices.Repeat(cluster.Replies{{Err: err}}, len(commands))
	}
	// In a slot that is being imported, a command with two keys needs both to exist. UNLINK
	// frees a large old value in the background.
	var first []cluster.Command
	if last := commands[len(commands)-1]; last[0] == "RENAME" {
		first = []cluster.Command{{"UNLINK", last[2]}, {"RESTORE", last[2], "0", emptyDump()}}
	}
	replies, _ := s.run(ctx, []cluster.Slot{cluster.KeySlot(key)}, append(first, commands...))
	return replies[len(first):]
}

// emptyDump returns a dump of the empty string.
func emptyDump() string {
	body, sum := []byte{0, 0}, rdb.Checksum(0)
	_, _ = sum.Write(body)
	footer := sum.OldestFooter()
	return string(append(body, footer[:]...))
}

func (s *store) Dial(ctx context.Context, m *target.Master, _ int) (*wire.Conn, error) {
	conn, err := wire.DialKeptAlive(ctx, m.Conn, s.timeout)
	if err == nil {
		conn.Bundle(func(keys []string) cluster.Command {
			return s.script(slices.Compact(slices.Sorted(slices.Values(slices.Compact(list.Map(keys, cluster.KeySlot))))))
		})
	}
	return conn, err
}

func (s *store) Owner(string) *target.Master { return s.master }

func (s *store) Reach(_ context.Context, _ string, try func(m *target.Master, asking bool) error) error {
	return try(s.master, false)
}

func (s *store) Pace(ctx context.Context) error { return s.pace(ctx, 0) }

// AdmitDeletion refuses, since only the switch deletes keys on the source.
func (*store) AdmitDeletion(context.Context, *target.Master) error { return errors.ErrUnsupported }
