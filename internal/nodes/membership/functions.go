package membership

import (
	"context"
	"errors"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Functions are the function libraries of a node.
type Functions struct {
	Code map[string]string // by library
	// Err is set if the server has no FUNCTION command, or denies it.
	Err error
}

// ErrHasFunctions is wrapped by the error about a new master whose functions are
// not those of the cluster.
var ErrHasFunctions = errors.New("already contains functions")

func (o Operator) functions(ctx context.Context, node *cluster.Node) (Functions, error) {
	code, err := compat.Libraries(ctx, o.Client.Conn(node))
	if cluster.Unavailable(err) {
		return Functions{Err: err}, nil
	}
	return Functions{Code: code}, err
}
