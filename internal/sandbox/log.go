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
)

// Log returns all that the server has logged.
func (s *Server) Log() string {
	text, err := os.ReadFile(filepath.Join(s.spec.Dir, logFile))
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// LastWords returns the end of the log, as one line.
func (s *Server) LastWords() string { return logTail(s.Log()) }

func logTail(log string) string {
	const most = 3
	var messages []string
	for line := range strings.Lines(strings.TrimSpace(log)) {
		message := logStamp.ReplaceAllString(strings.TrimSpace(line), "")
		if routineLine.MatchString(message) {
			messages = nil // what came before did not stop the server either
		} else {
			messages = append(messages, strings.TrimSuffix(message, "."))
		}
	}
	if len(messages) == 0 {
		return "its log gives no reason"
	}
	return strings.Join(messages[max(0, len(messages)-most):], " | ")
}
