package source

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Piece is as much of a source as can be asked for any of its keys at one time: all of it, or one file of a backup.
type Piece struct {
	Slots cluster.SlotSet
	// Covers is true of exactly one piece for any name, whether the key exists or not.
	Covers func(db int, key string) bool
	Keys   int64 // 0 if they are not counted
	Visit  func(ctx context.Context, read func(context.Context, *layout.Layout) error) error
}

// Pieces divides a source for a reader that looks keys up, and does not only scan them.
func (s *Source) Pieces(ctx context.Context) ([]Piece, error) {
	whole := Piece{Slots: cluster.AllSlots(), Covers: func(int, string) bool { return true }, Visit: s.Parts[0].visitAlone}
	switch {
	case s.Kind == Backup:
		return s.piecesOfBackup(ctx)
	case s.Kind == File, s.Kind == Standalone, s.Kind == Replica:
	case s.Layout == nil:
		return nil, fmt.Errorf("the pool %s distributes at random, so no key can be looked up", s.Name)
	default:
		whole.Visit = func(ctx context.Context, read func(context.Context, *layout.Layout) error) error {
			l, err := s.Layout(ctx)
			if err != nil {
				return err
			}
			return read(ctx, l)
		}
	}
	err := whole.Visit(ctx, func(_ context.Context, l *layout.Layout) error {
		whole.Keys = list.Sum(l.Servers, func(server layout.Server) int64 { return server.Info.Keys() })
		return nil
	})
	return []Piece{whole}, err
}

func (p Part) visitAlone(ctx context.Context, read func(context.Context, *layout.Layout) error) error {
	return p.Visit(ctx, func(ctx context.Context, server cluster.Conn) error {
		l, err := layout.Of(ctx, server)
		if err != nil {
			return err
		}
		return read(ctx, l)
	})
}

// piecesOfBackup gives a key to the file of its slot's owner, or to the first file if there is
// none. Only a key of a half-moved slot can be in another file, so those are noted one by one.
func (s *Source) piecesOfBackup(ctx context.Context) (pieces []Piece, err error) {
	var owners [cluster.SlotCount]int
	elsewhere := map[keyInDatabase]int{}
	for i, part := range s.Parts {
		for slot := range part.shard.Slots.All() {
			owners[slot] = i
		}
		if !part.shard.Shared.IsZero() {
			if err := part.eachKeyIn(ctx, part.shard.Shared, func(key keyInDatabase) {
				if part.Serves(key.db, key.key) {
					elsewhere[key] = i
				}
			}); err != nil {
				return nil, err
			}
		}
		piece := Piece{Slots: part.shard.Slots.Union(part.shard.Shared), Visit: part.visitAlone, Covers: func(db int, key string) bool {
			if holder, found := elsewhere[keyInDatabase{db, key}]; found {
				return holder == i
			}
			return owners[cluster.KeySlot(key)] == i
		}}
		for _, keys := range part.Keys {
			piece.Keys += keys
		}
		pieces = append(pieces, piece)
	}
	return pieces, nil
}
