package console

import (
	"testing"
	"time"
)

func TestAStalledJobHasNoTimeLeft(t *testing.T) {
	p := &Progress{start: time.Now().Add(-time.Hour), done: 1, total: 2, status: "half", advanced: time.Now().Add(-time.Minute)}
	p.Set(1, 2, "still half")
	if _, text := p.read(); text != "still half, waiting" {
		t.Errorf("got %q", text)
	}
}
