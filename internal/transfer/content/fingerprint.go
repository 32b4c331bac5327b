package content

import (
	"context"
	"crypto/sha256"
	"encoding/binary"

	"github.com/rcm-cli/rcm/internal/transfer/rdb"
)

// Fingerprint is equal for equal values, however their servers encode them.
type Fingerprint [sha256.Size / 8]uint64

// Identify returns the fingerprint of a value of the given type.
func Identify(ctx context.Context, server Server, key, kind string) (Fingerprint, error) {
	// Adding up the hashes of the steps makes their order irrelevant.
	var sum Fingerprint
	var position uint64
	var record []byte
	add := func(s step) error {
		if s.ordered {
			position++
		}
		record = append(binary.AppendUvarint(record[:0], position), s.verb...)
		for _, arg := range s.args {
			record = append(binary.BigEndian.AppendUint64(record, uint64(len(arg))), arg...)
		}
		hash := sha256.Sum256(record)
		for i := range sum {
			sum[i] += binary.BigEndian.Uint64(hash[8*i:])
		}
		return nil
	}
	if Readable(kind) {
		err := walk(ctx, server, key, kind, add)
		return sum, err
	}
	reply := server.Run(ctx, []string{"DUMP", key})[0]
	payload := reply.Text()
	_ = add(step{args: []string{payload[:max(0, len(payload)-rdb.FooterSize)]}}) // it cannot fail
	return sum, reply.Err
}
