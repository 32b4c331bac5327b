// Package password changes a user's password on every node without locking anyone out. It
// has two steps: add a new password beside the old ones, and later retire the old ones.
package password

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// DefaultUser is the user of a client that names none.
const DefaultUser = "default"

// Login is a user and its new password.
type Login struct{ User, Password string }

// String leaves out the password.
func (l Login) String() string { return l.User }

func (l Login) hash() string { return fmt.Sprintf("%x", sha256.Sum256([]byte(l.Password))) }

// Use says which password a setting holds for the user.
type Use int

// The uses.
const (
	Unrelated Use = iota // the setting is not about this user
	Unset
	HoldsOld
	HoldsNew
)

// State is how far one node is in the change. It holds no password and no hash.
type State struct {
	Node *cluster.Node

	Missing, Off, NoPass bool // the user does not exist, is disabled, or needs no password
	HasNew               bool
	Others               int  // its passwords beside the new one
	HasLater             bool // one of those was added after the new one

	MasterAuth, RequirePass Use
	ACLFile                 bool // users are saved there, and not in the config file
}

// NeedsConfigFile reports whether any part of the change is saved in the config file.
func (s State) NeedsConfigFile() bool {
	return !s.ACLFile || s.MasterAuth != Unrelated || s.RequirePass == HoldsOld || s.RequirePass == HoldsNew
}

// Read asks a node about a user.
func Read(ctx context.Context, client *cluster.Client, node *cluster.Node, login Login) (State, error) {
	conn := client.Conn(node)
	user := conn.Do(ctx, "ACL", "GETUSER", login.User)
	if user.Err != nil {
		return State{}, user.Err
	}
	config, err := conn.Config(ctx, "masteruser", "masterauth", "requirepass", "aclfile")
	if err != nil {
		return State{}, err
	}
	flags, hashes := user.Fields()["flags"].Strings(), user.Fields()["passwords"].Strings()
	state := State{
		Node: node, Missing: user.IsNil(), Off: !slices.Contains(flags, "on"), NoPass: slices.Contains(flags, "nopass"),
		Others: len(hashes), ACLFile: config["aclfile"] != "",
	}
	if at := slices.Index(hashes, login.hash()); at >= 0 { // servers list passwords in the order of their addition
		state.HasNew, state.Others, state.HasLater = true, len(hashes)-1, at < len(hashes)-1
	}
	if cmp.Or(config["masteruser"], DefaultUser) == login.User {
		state.MasterAuth = login.useIn(config["masterauth"])
	}
	if login.User == DefaultUser {
		state.RequirePass = login.useIn(config["requirepass"])
	}
	return state, nil
}

func (l Login) useIn(value string) Use {
	switch value {
	case "":
		return Unset
	case l.Password:
		return HoldsNew
	}
	return HoldsOld
}
