package testbed

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Restart kills the server if it runs, and starts it on the files that it left.
func (s *Server) Restart() {
	s.t.Helper()
	s.Reload()
	s.awaitLoaded()
}

func (s *Server) awaitLoaded() {
	s.t.Helper()
	Eventually(s.t, func() error { return s.Ping(context.Background()).Err() })
}

// Upgrade is [Server.Restart] with the server under test, for one that ran another.
func (s *Server) Upgrade() {
	s.t.Helper()
	s.Kill()
	s.spec.Binary = ""
	s.launch()
	s.awaitLoaded()
}

// Reload is [Server.Restart] without the wait for the data to be loaded.
func (s *Server) Reload() {
	s.t.Helper()
	s.Kill()
	process, err := s.process.Restart(context.Background())
	Must(s.t, err)
	s.process = process
}

// StartOn starts a stopped server on its files, at its port on the given host. Without
// its nodes.conf it has a new ID.
func (s *Server) StartOn(host string) {
	s.t.Helper()
	Must(s.t, s.Close())
	s.listen.Host, s.Address.Host = host, host
	s.launch()
	s.connect()
	Eventually(s.t, func() error {
		if s.Field("loading") != "0" { // a replica without a link may refuse PING
			return errors.New("it is loading")
		}
		return nil
	})
	s.ID = cluster.NodeID(s.Must("CLUSTER", "MYID"))
}

// DeleteNodesConf makes a stopped server forget its ID and its cluster.
func (s *Server) DeleteNodesConf() { Must(s.t, os.RemoveAll(filepath.Join(s.Dir, "nodes.conf"))) }

// DeleteData removes the RDB file and the AOF of a stopped server.
func (s *Server) DeleteData() {
	s.t.Helper()
	entries, err := os.ReadDir(s.Dir)
	Must(s.t, err)
	for _, entry := range entries {
		if !slices.Contains([]string{"nodes.conf", "server.conf", "server.log"}, entry.Name()) {
			Must(s.t, os.RemoveAll(filepath.Join(s.Dir, entry.Name())))
		}
	}
}

// SaveRDB writes the RDB file, once no other save is under way.
func (s *Server) SaveRDB() {
	s.t.Helper()
	Eventually(s.t, func() error { return s.Save(context.Background()).Err() })
}

// Backup copies the server's data files. The function that it returns puts them back,
// while the server is stopped.
func (s *Server) Backup() (restore func()) {
	s.t.Helper()
	s.SaveRDB()
	dir := ""
	Eventually(s.t, func() error { // a rewrite of the AOF replaces files
		dir = filepath.Join(s.t.TempDir(), "copy")
		if s.Field("aof_rewrite_in_progress") == "1" || s.Field("aof_rewrite_scheduled") == "1" {
			return os.ErrExist
		}
		return os.CopyFS(dir, os.DirFS(s.Dir))
	})
	for _, name := range []string{"nodes.conf", "server.conf", "server.log"} {
		Must(s.t, os.Remove(filepath.Join(dir, name)))
	}
	return func() {
		s.DeleteData()
		Must(s.t, os.CopyFS(s.Dir, os.DirFS(dir)))
	}
}
