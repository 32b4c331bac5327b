package testbed

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"testing"

	"github.com/redis/go-redis/v9"
)

// Exchange is a command and what a real server answered.
type Exchange struct {
	Node    string          `json:"node"`
	Command []string        `json:"command"`
	Reply   json.RawMessage `json:"reply"`
}

// Record runs a command and keeps its reply.
func (s *Server) Record(node string, command []string) Exchange {
	words := make([]any, len(command))
	for i, word := range command {
		words[i] = word
	}
	reply, err := s.Do(context.Background(), words...).Result()
	if refusal, ok := errors.AsType[redis.Error](err); ok {
		reply, err = map[string]string{"err": refusal.Error()}, nil
	}
	Must(s.t, err)
	encoded, err := json.Marshal(reply)
	Must(s.t, err)
	return Exchange{node, command, encoded}
}

// Replay returns a command to which any server gives the recorded reply.
func (e Exchange) Replay() []string {
	return []string{"EVAL", "return cjson.decode(ARGV[1])", "0", string(e.Reply)}
}

// ReadRecording reads a file of exchanges.
func ReadRecording(t testing.TB, path string) (exchanges []Exchange) {
	t.Helper()
	content, err := os.ReadFile(path)
	Must(t, err)
	Must(t, json.Unmarshal(content, &exchanges))
	return exchanges
}

// WriteRecording writes a file of exchanges, one to a line.
func WriteRecording(t testing.TB, path string, exchanges []Exchange) {
	t.Helper()
	content, separator := []byte("["), "\n"
	for _, exchange := range exchanges {
		line, err := json.Marshal(exchange)
		Must(t, err)
		content, separator = append(append(content, separator...), line...), ",\n"
	}
	Must(t, os.WriteFile(path, append(content, "\n]\n"...), 0o600))
}
