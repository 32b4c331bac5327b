//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// importKeys copies a standalone server's keys into three empty masters.
type importKeys struct{ data dataset }

func (s *stage) startImport(t *testing.T, data dataset) (source *testbed.Server, masters fleet) {
	masters = s.startCluster(t, shape{masters: 3})
	return s.startSource(t, data), masters
}

func (s *stage) startSource(t *testing.T, data dataset) *testbed.Server {
	source := testbed.Start(t, testbed.Spec{Binary: s.server, Standalone: true})
	s.files.install(t, source, data, cluster.AllSlots())
	source.Restart()
	return source
}

func (w importKeys) prepare(t *testing.T, s *stage) trial {
	source, masters := s.startImport(t, w.data)
	servers := append(fleet{source}, masters...)
	return func(t *testing.T, with tool) sample {
		defer servers.stop()
		testbed.Settle(t, masters...)
		args := []string{"import", masters[0].Addr(), "--from", source.Addr(), "--copy"}
		if with.kind == shakeSync || with.kind == shakeScan {
			args = []string{writeShakeConfig(t, with.kind, source, masters[0])}
		}
		before := servers.cpuPerCore(t)
		result := with.run(t, args...)
		result.floor = servers.cpuPerCore(t) - before
		w.data.expect(t, masters, changes{})
		return result
	}
}

func writeShakeConfig(t *testing.T, mode toolKind, source, target *testbed.Server) (path string) {
	// By default it follows the source for ever, and scans a key at a time.
	reader := map[toolKind]string{shakeSync: "[sync_reader]\nsync_aof = false", shakeScan: "[scan_reader]\ncount = 1000", shakeFollow: "[sync_reader]"}[mode]
	dir := t.TempDir()
	config := fmt.Sprintf("%s\naddress = %q\n[redis_writer]\ncluster = true\naddress = %q\n[advanced]\ndir = %q\n", reader, source, target, filepath.Join(dir, "data"))
	path = filepath.Join(dir, "shake.toml")
	testbed.Must(t, os.WriteFile(path, []byte(config), 0o600))
	return path
}
