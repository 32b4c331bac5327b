package source

import (
	"context"
	"fmt"
	"os"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/transfer/source/datafile"
)

// OpenFile loads an RDB file, an AOF or an AOF directory into a temporary server, which binary
// runs.
func OpenFile(ctx context.Context, binary, path string) (_ *Source, err error) {
	server, err := newLocal()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			server.close()
		}
	}()
	data, err := datafile.Stage(ctx, path, server.dir)
	if err != nil {
		return nil, err
	}
	var risks []risk.Risk
	if data.Format == datafile.RDB {
		err = server.start(ctx, binary)
	} else {
		risks, err = server.loadAOF(ctx, binary, data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", data.Name, err)
	}
	_ = os.RemoveAll(server.dir) // now, so that a run that is killed leaves no copy of the data
	part := PartAt(server.Conn)
	part.Name = data.Name
	return &Source{
		Kind: File, Name: data.Name, Risks: append(data.Risks, risks...), Unmovable: readOnly, Parts: []Part{part}, Close: server.close,
	}, nil
}
