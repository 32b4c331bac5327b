package transfer

import (
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"os"
	"slices"
	"sync"
)

const (
	ledgerBuckets = 1024
	ledgerBlock   = 4096
)

// ledger remembers the keys that this run has written, so that meeting one
// again with a newer value is not taken for a conflict. It keeps a hash of each
// and, beyond 4 MiB of them, spills to a temporary file that only such a
// meeting reads.
type ledger struct {
	seed maphash.Seed

	mu      sync.Mutex
	buckets [ledgerBuckets]struct {
		recent  []byte
		spilled []int64 // offsets of full blocks
	}
	file *os.File
	size int64
}

func newLedger() *ledger { return &ledger{seed: maphash.MakeSeed()} }

func (l *ledger) hash(db int, key string) uint64 { return maphash.String(l.seed, key) + uint64(db) }

func (l *ledger) add(db int, key string) error {
	hash := l.hash(db, key)
	l.mu.Lock()
	defer l.mu.Unlock()
	b := &l.buckets[hash%ledgerBuckets]
	if b.recent = binary.LittleEndian.AppendUint64(b.recent, hash); len(b.recent) < ledgerBlock {
		return nil
	}
	offset, err := l.spill(b.recent)
	if err != nil {
		return fmt.Errorf("note the copied keys: %w; set TMPDIR to a directory with 8 bytes free for each key", err)
	}
	b.recent, b.spilled = b.recent[:0], append(b.spilled, offset)
	return nil
}

func (l *ledger) spill(block []byte) (offset int64, err error) {
	if l.file == nil {
		if l.file, err = os.CreateTemp("", "rcm-import-"); err != nil {
			return 0, err
		}
		_ = os.Remove(l.file.Name()) // Windows refuses this until close
	}
	offset, l.size = l.size, l.size+ledgerBlock
	_, err = l.file.WriteAt(block[:ledgerBlock], offset)
	return offset, err
}

func (l *ledger) has(db int, key string) (bool, error) {
	hash := l.hash(db, key)
	holds := func(block []byte) bool {
		for entry := range slices.Chunk(block, 8) {
			if binary.LittleEndian.Uint64(entry) == hash {
				return true
			}
		}
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	b := &l.buckets[hash%ledgerBuckets]
	block := make([]byte, ledgerBlock)
	for _, offset := range b.spilled {
		if _, err := l.file.ReadAt(block, offset); err != nil {
			return false, fmt.Errorf("look up the copied keys: %w", err)
		}
		if holds(block) {
			return true, nil
		}
	}
	return holds(b.recent), nil
}

func (l *ledger) close() {
	if l.file != nil {
		_ = l.file.Close() // its content is no longer needed
		_ = os.Remove(l.file.Name())
	}
}
