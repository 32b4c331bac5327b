package feed

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Setting turns keyspace notifications on.
const Setting = "notify-keyspace-events"

// Choice is how to follow one server.
type Choice struct {
	Method Method
	// Present is the server's value of [Setting]. Wanted is set if that has to change.
	Present, Wanted string
}

// Choose asks a server what it offers, and changes nothing.
func Choose(ctx context.Context, server cluster.Conn, timeout time.Duration) (Choice, error) {
	trial, noTracking := Open(ctx, server, Tracking, timeout)
	if noTracking == nil {
		trial.Close()
		return Choice{Method: Tracking}, nil
	}
	if !compat.Barred(noTracking) && !compat.Is(noTracking, compat.NoRESP3) {
		return Choice{}, noTracking
	}
	choice, err := chooseNotifications(ctx, server, timeout)
	if compat.Barred(err) {
		return choice, fmt.Errorf("writes cannot be followed without client tracking (%w) or keyspace notifications (%w)", noTracking, err)
	}
	return choice, err
}

func chooseNotifications(ctx context.Context, server cluster.Conn, timeout time.Duration) (Choice, error) {
	trial, err := Open(ctx, server, Notifications, timeout)
	if err != nil {
		return Choice{}, err
	}
	trial.Close()
	// With the wrong classes a subscription is accepted and stays silent, so they must be read.
	settings, err := server.Config(ctx, Setting)
	choice := Choice{Method: Notifications, Present: settings[Setting]}
	if err != nil || Suffices(choice.Present) {
		return choice, err
	}
	choice.Wanted = choice.Present + "EA"
	return choice, server.Do(ctx, "CONFIG", "SET", Setting, choice.Present).Err // to see if it is allowed
}

// Suffices reports whether a value of [Setting] names the key of every kind of write.
func Suffices(value string) bool { return strings.Contains(value, "E") && strings.Contains(value, "A") }
