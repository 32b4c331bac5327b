package sandbox

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var (
	logStamp = regexp.MustCompile(`^\d+:[A-Z] \d+ \w+ \d+ [\d:.]+ [-.*#] `)
	// Most servers log kernel tuning advice at startup. It never explains an exit.
	routineLine = regexp.MustCompile(`^(WARNING.*(overcommit|Huge Pages|TCP backlog)|Server initialized)`)
	// The report of a crash or of a bad RDB file is long, and the reason comes before it.
	reportStart = regexp.MustCompile(`^(\[offset 0\] Checking RDB file|--- RDB ERROR DETECTED|=== \w+ BUG REPORT START)`)
)

// Log returns all that the server has logged.
func (s *Server) Log() string {
	text, err := os.ReadFile(filepath.Join(s.spec.Dir, logFile))
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// OpenLog is for a log that may be too long to read at once.
func (s *Server) OpenLog() (*os.File, error) { return os.Open(filepath.Join(s.spec.Dir, logFile)) }

// LastWords returns, as one line, the last messages of the log that can explain why the server stopped.
func (s *Server) LastWords() string { return logTail(s.Log()) }

func logTail(log string) string {
	const most = 3
	var messages []string
	for line := range strings.Lines(strings.TrimSpace(log)) {
		message := logStamp.ReplaceAllString(strings.TrimSpace(line), "")
		if start := reportStart.FindString(message); start != "" {
			if strings.Contains(start, "BUG") {
				messages = append(messages, "it crashed")
			}
			break
		}
		if routineLine.MatchString(message) {
			messages = nil // what came before did not stop the server either
		} else if message != "" {
			messages = append(messages, strings.TrimSuffix(message, "."))
		}
	}
	if len(messages) == 0 {
		return "its log gives no reason"
	}
	return strings.Join(messages[max(0, len(messages)-most):], " | ")
}
