package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
)

// Address is a host name or IP address, and a port. A server outside a cluster
// may instead have the absolute path of a Unix socket as its host.
type Address struct {
	Host string
	Port int
}

// ParseAddress reads "host:port", with or without brackets around an IPv6 host. It drops a trailing "@bus-port".
func ParseAddress(text string) (Address, error) {
	hostPort, busPort, hasBusPort := strings.Cut(text, "@")
	_, busPortOK := parsePort(busPort)
	address, ok := splitAddress(hostPort)
	switch {
	case ok && address.Port != 0 && plausibleHost(address.Host) && hasBusPort == busPortOK:
		return address, nil
	case mayHoldPassword(text):
		return Address{}, errors.New("an address is malformed; write host:port, without a login")
	}
	return Address{}, fmt.Errorf("%.80q is not an address; write host:port, with a port from 1 to 65535", text)
}

// mayHoldPassword keeps a URL or a connection string out of error messages.
func mayHoldPassword(text string) bool {
	return strings.ContainsAny(text, "@=") || strings.Contains(text, "://")
}

// parseNodeAddress reads an address as people name a node: also with a trailing slash, or as
// ":port" on this machine. The port is 0 for a host alone.
func parseNodeAddress(text string) (Address, bool) {
	text = strings.TrimSuffix(strings.TrimSpace(text), "/")
	for _, spelling := range []string{text, "localhost" + text} {
		if address, err := ParseAddress(spelling); err == nil && (spelling == text || address.Host == "localhost") {
			return address, true
		}
	}
	address, err := ParseAddress(text + ":1")
	return Address{Host: address.Host}, err == nil
}

// splitAddress accepts the empty host and port 0 that servers print.
func splitAddress(text string) (Address, bool) {
	colon := strings.LastIndexByte(text, ':')
	if colon < 0 {
		return Address{}, false
	}
	host := text[:colon]
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	port, ok := parsePort(text[colon+1:])
	return Address{host, port}, ok
}

func parsePort(text string) (int, bool) {
	port, err := strconv.ParseUint(text, 10, 16)
	return int(port), err == nil
}

func plausibleHost(host string) bool {
	if strings.Contains(host, ":") {
		_, err := netip.ParseAddr(host)
		return err == nil
	}
	return host != "" && !strings.ContainsFunc(host, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(".-_", r)
	})
}

// String returns "host:port", with brackets around an IPv6 host.
func (a Address) String() string {
	if strings.HasPrefix(a.Host, "/") && a.Port == 0 {
		return a.Host
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(a.Port))
}

// Compare orders addresses as people expect: IP addresses by value, before
// names, and then by port.
func (a Address) Compare(b Address) int {
	if a.Host == b.Host {
		return cmp.Compare(a.Port, b.Port)
	}
	ipA, errA := netip.ParseAddr(a.Host)
	ipB, errB := netip.ParseAddr(b.Host)
	switch {
	case errA == nil && errB == nil:
		return cmp.Or(ipA.Compare(ipB), cmp.Compare(a.Port, b.Port))
	case errA == nil:
		return -1
	case errB == nil:
		return 1
	}
	return cmp.Compare(a.Host, b.Host)
}

// MarshalText implements [encoding.TextMarshaler].
func (a Address) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler]. It also takes the
// incomplete address of a node whose peers have lost it.
func (a *Address) UnmarshalText(text []byte) error {
	address, ok := splitAddress(string(text))
	switch {
	case !ok && mayHoldPassword(string(text)):
		return errors.New("an address is malformed")
	case !ok:
		return fmt.Errorf("%.80q is not an address", text)
	}
	*a = address
	return nil
}
