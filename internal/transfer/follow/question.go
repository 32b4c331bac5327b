package follow

import "context"

// declinedError is an answer other than yes.
type declinedError struct{ error }

func (e declinedError) Unwrap() error { return e.error }

// question asks whether to cut over. It stays open when a round fails, since a terminal cannot
// be read by two prompts.
type question struct {
	answer chan error // nil unless it is open
	cancel context.CancelFunc
}

func (q *question) ask(ctx context.Context, observer Observer, manual bool) error {
	if observer.Ask == nil {
		return nil
	}
	if q.answer == nil {
		asking, cancel := context.WithCancel(context.WithoutCancel(ctx))
		answer := make(chan error, 1)
		q.answer, q.cancel = answer, cancel
		go func() { answer <- observer.Ask(asking, manual) }()
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case err := <-q.answer:
		q.cancel()
		if q.answer = nil; err != nil {
			return declinedError{err}
		}
		return nil
	}
}

// withdraw closes the question, if it is open.
func (q *question) withdraw() {
	if q.answer != nil {
		q.cancel()
		_ = <-q.answer //nolint:staticcheck // Whatever it is, it comes too late.
		q.answer = nil
	}
}
