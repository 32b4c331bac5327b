package phrase_test

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

func TestEscapeUsesOnlyWhatRedisCLIReads(t *testing.T) {
	const text, want = "é\t世\n\x1b[2J\r\xff\v\u00a0\u202e\ufffd", `é\t世\n\x1b[2J\r\xff\x0b\xc2\xa0\xe2\x80\xae` + "\ufffd"
	if got := phrase.Escape(text); got != want || phrase.Escape(got) != got {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := phrase.Quote(`a"\` + "\x00"); got != `"a\"\\\x00"` {
		t.Errorf("got %s", got)
	}
}
