package compat

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

var (
	rejectionLine  = regexp.MustCompile(`error to its AOF-loading-client: '-?(.*?)(?:' after processing the command '(.*)')?$`)
	truncationLine = regexp.MustCompile(`Truncating the AOF .*at offset (\d+)`)
)

// Replay is what a server's log says about the AOF that it has loaded.
type Replay struct {
	Rejected       int // commands
	FirstRejection string
	// NeedsCluster means that a command was rejected because the server is not a cluster node.
	NeedsCluster bool
	// Truncated means that the last file was incomplete from the offset TruncatedAt on. That is 0
	// if no whole command follows the file's snapshot.
	Truncated   bool
	TruncatedAt int64
}

// ReadReplay reads the log of a server that has started on an AOF.
func ReadReplay(log io.Reader) (r Replay, err error) {
	lines := bufio.NewScanner(log)
	for lines.Scan() {
		if match := rejectionLine.FindStringSubmatch(lines.Text()); match != nil {
			reason, command := match[1], match[2]
			if strings.HasPrefix(command, "cluster|syncslots") { // a step of an atomic migration, which changes no key
				continue
			}
			r.Rejected++
			r.FirstRejection = cmp.Or(r.FirstRejection, fmt.Sprintf("%s: %.200s", strings.ToUpper(cmp.Or(command, "one")), reason))
			r.NeedsCluster = r.NeedsCluster || strings.Contains(reason, "cluster support disabled")
		} else if match := truncationLine.FindStringSubmatch(lines.Text()); match != nil {
			r.Truncated = true
			r.TruncatedAt, _ = strconv.ParseInt(match[1], 10, 64) // on failure, 0 errs toward reporting more loss
		}
	}
	return r, lines.Err()
}

// LacksAOFDirectories reports whether a server failed to start because it does not know the
// setting appenddirname. The error must quote its log.
func LacksAOFDirectories(err error) bool {
	return strings.Contains(err.Error(), "appenddirname") && strings.Contains(err.Error(), "Bad directive")
}
