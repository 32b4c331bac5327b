package console

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

type table struct{ notes, rows []string }

func (table) Render(*Page) {}

func (t table) Frame(*Page) Frame {
	return Frame{Notes: t.notes, Head: "head\n", Rows: t.rows, Foot: "total\n"}
}

func TestScrollingReachesEveryRowOnAnyScreen(t *testing.T) {
	view := table{notes: slices.Repeat([]string{"note\n"}, 10)}
	for i := range 12 {
		view.rows = append(view.rows, fmt.Sprintf("row %d.\n", i))
	}
	for height := 1; height < 30; height++ {
		s, seen := screen{view: view, size: screenSize{80, height}}, ""
		for range view.rows {
			text := s.draw(&Page{Width: 80, Terminal: true})
			if lines := strings.Count(text, "\n") + 1; lines != height || height >= 3 && !strings.Contains(text, "total") {
				t.Fatalf("a screen of %d lines got %q", height, text)
			}
			seen += text
			s.scroll(" ")
		}
		for _, row := range view.rows {
			if height > 1 && !strings.Contains(seen, strings.TrimSpace(row)) {
				t.Fatalf("a screen of %d lines never shows %s", height, row)
			}
		}
	}
}
