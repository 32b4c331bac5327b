//go:build bench

package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	writesPerSecond = 50_000
	lagProbes       = 500
	probeKey        = "probe"
)

// followFigures are measured from outside the tool.
type followFigures struct {
	lag, lagP99, pause time.Duration
	writeRate          int64
}

// followWrites times the first copy of an idle source, and then measures the lag under writes.
type followWrites struct{ data dataset }

func (w followWrites) prepare(t *testing.T, s *stage) trial {
	source, masters := s.startImport(t, w.data)
	return func(t *testing.T, with tool) sample {
		defer append(fleet{source}, masters...).stop()
		testbed.Settle(t, masters...)
		args := []string{"import", masters[0].Addr(), "--from", source.Addr(), "--follow"}
		if with.kind == shakeFollow {
			args = []string{writeShakeConfig(t, with.kind, source, masters[0])}
		}
		target := testbed.Adopt(t, masters...)
		var firstCopy time.Duration
		var figures followFigures
		result := with.runDuring(t, func() {
			start := time.Now()
			testbed.Must(t, await(func() error {
				var keys int64
				for _, master := range masters {
					keys += master.DBSize(t.Context()).Val()
				}
				if keys < int64(w.data.count) {
					return fmt.Errorf("%d keys have arrived", keys)
				}
				return nil
			}))
			firstCopy = time.Since(start)

			stop := w.data.overwrite(t, source)
			lags := probeLag(t, source, target.Owner(cluster.KeySlot(probeKey)))
			wrote, load := stop()
			figures = followFigures{lag: lags[len(lags)/2], lagP99: lags[len(lags)*99/100], writeRate: load.writeRate}
			wrote.counters = map[string]int{probeKey: lagProbes}
			for _, master := range masters {
				testbed.Must(t, await(func() error { return w.data.compare(t, master, master.Slots(), wrote) }))
			}
		}, args...)
		result.elapsed, result.followFigures = firstCopy, figures
		return result
	}
}

// probeLag returns, in order, how long each of a series of writes took to reach the target.
func probeLag(t *testing.T, source, target *testbed.Server) (lags []time.Duration) {
	for n := 1; n <= lagProbes; n++ {
		time.Sleep(rand.N(30 * time.Millisecond)) //nolint:gosec // It keeps out of step with the tool.
		source.Must("SET", probeKey, n)
		written := time.Now()
		for target.Get(t.Context(), probeKey).Val() != strconv.Itoa(n) {
			if time.Sleep(time.Millisecond); time.Since(written) > time.Minute {
				t.Fatal("a write has not arrived")
			}
		}
		lags = append(lags, time.Since(written))
	}
	slices.Sort(lags)
	return lags
}

// cutOver runs a whole migration under writes.
type cutOver struct{ data dataset }

func (w cutOver) prepare(t *testing.T, s *stage) trial {
	source, masters := s.startImport(t, w.data)
	return func(t *testing.T, with tool) sample {
		defer append(fleet{source}, masters...).stop()
		testbed.Settle(t, masters...)
		stop := w.data.overwrite(t, source)
		result := with.run(t, "import", masters[0].Addr(), "--from", source.Addr(), "--cutover")
		wrote, figures := stop()
		w.data.expect(t, masters, wrote)
		result.followFigures = figures
		return result
	}
}

// overwrite sets random keys at a steady rate, until it is stopped or the server refuses. It
// uses a bare socket, since a client library would take much of a core.
func (d dataset) overwrite(t *testing.T, server *testbed.Server) (stop func() (acknowledged changes, figures followFigures)) {
	const interval, longestPipeline = 2 * time.Millisecond, 1000
	socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", server.Addr())
	testbed.Must(t, err)
	values := make([]string, 1000)
	for seed := range values {
		values[seed] = d.value(seed)
	}
	ctx, cancel := context.WithCancel(t.Context())
	wrote, figures, done := changes{rewritten: make(map[int]int, d.count)}, followFigures{}, make(chan error, 1)
	go func() {
		defer socket.Close()
		replies, start, count := bufio.NewReader(socket), time.Now(), 0
		var request []byte
		var pipeline [longestPipeline][2]int
		var err error
		for tick := time.Tick(interval); ctx.Err() == nil && err == nil; <-tick {
			sent := pipeline[:min(longestPipeline, int(time.Since(start).Seconds()*writesPerSecond)-count)]
			request = request[:0]
			for n := range sent {
				i, seed := rand.IntN(d.count), rand.IntN(len(values)) //nolint:gosec // Any key will do.
				key := d.key(i)
				request = fmt.Appendf(request, "*3\r\n$3\r\nSET\r\n$%d\r\n%s\r\n$%d\r\n%s\r\n", len(key), key, d.size, values[seed])
				sent[n] = [2]int{i, seed}
			}
			began := time.Now()
			_, _ = socket.Write(request) // a failure shows below
			for _, write := range sent {
				line, readErr := replies.ReadSlice('\n')
				if readErr == nil && line[0] == '+' {
					wrote.rewritten[write[0]], count = write[1], count+1
				} else if err == nil {
					err = errors.Join(readErr, errors.New(string(line)))
				}
			}
			figures.pause = max(figures.pause, time.Since(began))
		}
		figures.writeRate = int64(float64(count) / time.Since(start).Seconds())
		done <- err
	}()
	return func() (changes, followFigures) {
		cancel()
		if err := <-done; err != nil && !strings.Contains(err.Error(), "NOREPLICAS") {
			t.Fatal(err)
		}
		return wrote, figures
	}
}
