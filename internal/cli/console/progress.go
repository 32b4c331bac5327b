package console

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
)

const (
	plainInterval = 5 * time.Second
	liveInterval  = 100 * time.Millisecond
	// After this long without progress, the time left is no longer estimated.
	stalledAfter = 3 * time.Second
)

// Progress shows a long job: as a bar on a terminal, and elsewhere as a plain line every few seconds.
type Progress struct {
	// Stop takes the bar away. It may be called more than once.
	Stop  func()
	start time.Time

	mu          sync.Mutex
	done, total int64
	status      string
	advanced    time.Time
}

// StartProgress begins to show a job. Call Stop before asking a question or showing the result.
func (c *Console) StartProgress() *Progress {
	p := &Progress{start: time.Now(), Stop: func() {}}
	switch {
	case c.Quiet:
	case c.isLive(c.messages()):
		p.Stop = sync.OnceFunc(c.showBar(p))
	default:
		p.Stop = sync.OnceFunc(poll.Every(plainInterval, func() {
			if _, text := p.read(); text != "" {
				c.Notef("%s", text)
			}
		}))
	}
	return p
}

// Set says how far the job is. The status should stay under 50 characters; the
// time left is added to it. A total of 0 means that it is not known.
func (p *Progress) Set(done, total int64, status string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if done != p.done {
		p.advanced = time.Now()
	}
	p.done, p.total, p.status = done, total, status
}

// Rate returns count per second of the job's time so far.
func (p *Progress) Rate(count int64) int64 {
	return int64(float64(count) / max(time.Since(p.start).Seconds(), 0.001))
}

func (p *Progress) read() (fraction float64, text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.done <= 0 || p.total <= 0 {
		return 0, phrase.Escape(p.status)
	}
	fraction = min(float64(p.done)/float64(p.total), 1)
	if time.Since(p.advanced) > stalledAfter {
		return fraction, phrase.Escape(p.status) + ", waiting"
	}
	left := time.Duration(float64(time.Since(p.start)) * (1 - fraction) / fraction)
	return fraction, fmt.Sprintf("%s, %v left", phrase.Escape(p.status), left.Round(time.Second))
}

func (c *Console) showBar(p *Progress) (stop func()) {
	const steps, barWidth = 1000, 18
	container := mpb.New(mpb.WithOutput(c.messages().Writer), mpb.WithRefreshRate(liveInterval))
	// With a total of 0 the bar never completes by itself, which would end it early.
	bar := container.New(0, mpb.BarStyle(), mpb.BarWidth(barWidth), mpb.BarFillerTrim(),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
			_, text := p.read()
			return " " + strings.TrimSpace(text)
		})))
	bar.SetTotal(steps, false)
	c.mu.Lock()
	c.live = container
	c.mu.Unlock()
	stopUpdates := poll.Every(liveInterval, func() {
		fraction, _ := p.read()
		bar.SetCurrent(int64(fraction * steps))
	})
	return func() {
		stopUpdates()
		// Writers wait for the bar to go, since a closed container drops their text.
		c.mu.Lock()
		defer c.mu.Unlock()
		bar.Abort(true)
		container.Wait()
		c.live = nil
	}
}
