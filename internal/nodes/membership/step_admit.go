package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Admit is the start of every step. It requires consent to the verdict's risks, and makes its copies.
func (o Operator) Admit(ctx context.Context, verdict gate.Verdict) error {
	if err := verdict.Admit(o.Consent); err != nil {
		return err
	}
	for _, c := range verdict.Copies {
		if err := o.copyUsers(ctx, c); err != nil {
			return err
		}
		if err := o.copyLibraries(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

func (o Operator) copyUsers(ctx context.Context, c gate.Copy) error {
	if c.Users == nil {
		return nil
	}
	o.report(Step{CopyUsers, c.To, c.From})
	conn := o.Client.Conn(c.To)
	// Test ACL SAVE first: if it failed after the copy, the next run would find the users, and not save them.
	var err error
	if c.SaveUsers {
		err = conn.Do(ctx, "ACL", "SAVE").Err
	}
	for _, user := range c.Users {
		if err == nil {
			err = conn.Do(ctx, slices.Concat([]string{"ACL", "SETUSER", user.Name}, user.Rules)...).Err
		}
	}
	switch {
	case cluster.Refused(err):
		return o.Consent.Require(c.Failed(err)...)
	case err != nil:
		return err
	case c.SaveUsers:
		return conn.Do(ctx, "ACL", "SAVE").Err
	}
	o.report(Warning(fmt.Sprintf("%s has no aclfile, so the copied users last until it restarts; add them to its configuration", c.To)))
	return nil
}

func (o Operator) copyLibraries(ctx context.Context, c gate.Copy) error {
	if c.Libraries == nil {
		return nil
	}
	o.report(Step{CopyFunctions, c.To, c.From})
	loads := list.Map(c.Libraries, func(l gate.Library) cluster.Command { return cluster.Command{"FUNCTION", "LOAD", l.Code} })
	return o.Client.Conn(c.To).Pipeline(ctx, loads...).Err()
}
