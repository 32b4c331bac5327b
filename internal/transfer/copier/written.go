package copier

import (
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"os"
	"slices"
	"sync"
)

const (
	hashBuckets = 1024
	blockBytes  = 4096
)

// writtenSet remembers the keys that a job has written, so that a key that is scanned again
// with a newer value is not mistaken for a conflict. It keeps a hash of each key. Beyond 4 MiB
// of hashes it spills to a temporary file, which is read only when values differ.
type writtenSet struct {
	seed maphash.Seed

	mu      sync.Mutex
	buckets [hashBuckets]struct {
		recent  []byte
		spilled []int64 // offsets of full blocks
	}
	file *os.File
	size int64
}

func newWrittenSet() *writtenSet { return &writtenSet{seed: maphash.MakeSeed()} }

func (s *writtenSet) hash(db int, key string) uint64 { return maphash.String(s.seed, key) + uint64(db) }

func (s *writtenSet) add(db int, key string) error {
	hash := s.hash(db, key)
	s.mu.Lock()
	defer s.mu.Unlock()
	b := &s.buckets[hash%hashBuckets]
	if b.recent = binary.LittleEndian.AppendUint64(b.recent, hash); len(b.recent) < blockBytes {
		return nil
	}
	offset, err := s.spill(b.recent)
	if err != nil {
		return fmt.Errorf("note the copied keys: %w; set TMPDIR to a directory with 8 bytes free for each key", err)
	}
	b.recent, b.spilled = b.recent[:0], append(b.spilled, offset)
	return nil
}

func (s *writtenSet) spill(block []byte) (offset int64, err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "rcm-import-"); err != nil {
			return 0, err
		}
		_ = os.Remove(s.file.Name()) // Windows refuses this until close
	}
	offset, s.size = s.size, s.size+blockBytes
	_, err = s.file.WriteAt(block[:blockBytes], offset)
	return offset, err
}

func (s *writtenSet) has(db int, key string) (bool, error) {
	hash := s.hash(db, key)
	holds := func(block []byte) bool {
		for entry := range slices.Chunk(block, 8) {
			if binary.LittleEndian.Uint64(entry) == hash {
				return true
			}
		}
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	b := &s.buckets[hash%hashBuckets]
	block := make([]byte, blockBytes)
	for _, offset := range b.spilled {
		if _, err := s.file.ReadAt(block, offset); err != nil {
			return false, fmt.Errorf("look up the copied keys: %w", err)
		}
		if holds(block) {
			return true, nil
		}
	}
	return holds(b.recent), nil
}

func (s *writtenSet) close() {
	if s.file != nil {
		_ = s.file.Close() // its content is no longer needed
		_ = os.Remove(s.file.Name())
	}
}
