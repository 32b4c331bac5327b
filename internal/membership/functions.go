package membership

import (
	"context"
	"errors"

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
	reply := o.Client.Conn(node).Do(ctx, "FUNCTION", "LIST", "WITHCODE")
	if cluster.Unavailable(reply.Err) {
		return Functions{Err: reply.Err}, nil
	}
	functions := Functions{Code: map[string]string{}}
	for _, library := range reply.Items() {
		fields := library.Fields()
		functions.Code[fields["library_name"].Text()] = fields["library_code"].Text()
	}
	return functions, reply.Err
}

// copyFunctions loads source code, which unlike a dump suits any version.
func (o Operator) copyFunctions(ctx context.Context, to *cluster.Node, code []string) error {
	commands := make([]cluster.Command, len(code))
	for i, library := range code {
		commands[i] = cluster.Command{"FUNCTION", "LOAD", library}
	}
	return o.Client.Conn(to).Pipeline(ctx, commands...).Err()
}
