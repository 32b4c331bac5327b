package lease

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Claim is what the client name of a subscription to the lock says.
type Claim struct {
	// Owner is the name of the holder's other connections.
	Owner, Status string
	Term          time.Duration
}

var claimName = regexp.MustCompile(`^rcm:lock/(.*)/([^/]*)/(\d{1,6})s$`)

// Name is the client name, such as "rcm:lock/OWNER/STATUS/45s".
func (c Claim) Name() string {
	return fmt.Sprintf("rcm:lock/%s/%s/%ds", c.Owner, c.Status, c.Term/time.Second)
}

// Client is a line of CLIENT LIST.
type Client struct {
	ID, Address, Name string
	Idle              time.Duration
	Subscribed        bool
	Claim             *Claim // nil unless it is rcm's subscription to the lock
}

// ParseClients reads the reply to CLIENT LIST.
func ParseClients(list string) (clients []Client) {
	for line := range strings.Lines(list) {
		fields := map[string]string{}
		for field := range strings.FieldsSeq(line) {
			name, value, _ := strings.Cut(field, "=")
			fields[name] = value
		}
		client := Client{ID: fields["id"], Address: fields["addr"], Name: fields["name"], Idle: seconds(fields["idle"]), Subscribed: fields["sub"] != "0"}
		if parts := claimName.FindStringSubmatch(client.Name); parts != nil && client.Subscribed {
			client.Claim = &Claim{parts[1], parts[2], seconds(parts[3])}
		}
		clients = append(clients, client)
	}
	return clients
}

func seconds(digits string) time.Duration {
	n, _ := strconv.Atoi(digits) // a missing field counts as 0
	return time.Duration(n) * time.Second
}

// Lapsed reports whether it is a claim that has had no heartbeat for its term.
func (c Client) Lapsed() bool { return c.Claim != nil && c.Idle > c.Claim.Term }

// LeftBy reports whether it is another connection of a holder whose claim has lapsed. Programs
// that use the Go API may share a name, so a connection that is in use does not count.
func (c Client) LeftBy(lapsed Claim) bool {
	return c.Name != "" && c.Name == lapsed.Owner && !c.Subscribed && c.Idle > lapsed.Term/3
}
