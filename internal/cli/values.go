package cli

import (
	"cmp"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// The types of numeric flags. pflag's own would read 010 as 8, and take no units.

var errComma = errors.New("a comma could be a decimal point or a thousands separator; write 1.5 or 1500")

// whole is a whole number from 0 up.
type whole int

func (w *whole) String() string { return strconv.Itoa(int(*w)) }
func (w *whole) Type() string   { return "int" }

func (w *whole) Set(text string) error {
	number, err := strconv.ParseInt(strings.TrimSpace(text), 10, 32)
	switch *w = whole(number); {
	case errors.Is(err, strconv.ErrRange) && number > 0:
		return errors.New("that is too large")
	case err != nil:
		return errors.New("write a whole number, in digits only")
	case number < 0:
		return errors.New("it cannot be negative")
	}
	return nil
}

// positive is a whole number from 1 up.
type positive int

func (p *positive) String() string { return strconv.Itoa(int(*p)) }
func (p *positive) Type() string   { return "int" }

func (p *positive) Set(text string) error {
	err := (*whole)(p).Set(text)
	if err == nil && *p == 0 {
		return errors.New("write a whole number above 0")
	}
	return err
}

// percentage may end with a percent sign.
type percentage float64

func (p *percentage) String() string { return strconv.FormatFloat(float64(*p), 'g', -1, 64) }
func (p *percentage) Type() string   { return "float64" }

func (p *percentage) Set(text string) error {
	number, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(text), "%")), 64)
	switch *p = percentage(number); {
	case strings.Contains(text, ","):
		return errComma
	case err != nil || !isAmount(number):
		return errors.New("write a percentage from 0 up, such as 5 or 5%")
	}
	return nil
}

// byteRate is bytes a second. As in the SI, MB is 1,000,000 bytes and MiB 1,048,576.
type byteRate int64

func (r *byteRate) String() string { return strconv.FormatInt(int64(*r), 10) }
func (r *byteRate) Type() string   { return "bytes" }

var (
	// Commas are clear if there are several, or if there is no unit that a fraction could have.
	groupedDigits = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{3}(\s*[bB])?$|(,\d{3}){2,}[^\d,]*$)`)
	bitUnit       = regexp.MustCompile(`((?i:bits?)(/s)?|bps|[KMG]b/s)$`)
)

func (r *byteRate) Set(text string) error {
	inBits := bitUnit.MatchString(strings.TrimSpace(text))
	text = strings.TrimSuffix(strings.TrimSpace(text), "/s")
	bytes, err := humanize.ParseBytes(text)
	switch *r = byteRate(bytes); {
	case strings.Contains(text, ",") && !groupedDigits.MatchString(text):
		return errComma
	case bareNumber.MatchString(text) && strings.Contains(text, ".") && *r < 1000:
		return errors.New("give a unit, as in 1.5MB")
	case inBits:
		return errors.New("write bytes per second, not bits: 100 Mbit/s is 12.5MB")
	case err != nil || *r <= 0:
		return errors.New("write bytes per second, such as 20MB")
	}
	return nil
}

// seconds is a positive duration, in which a bare number is seconds.
type seconds time.Duration

func (s *seconds) String() string { return time.Duration(*s).String() }
func (s *seconds) Type() string   { return "duration" }

func (s *seconds) Set(text string) error {
	duration, err := parseDuration(text, "s")
	*s = seconds(duration)
	return err
}

// milliseconds is a duration that servers take as a count of them, which a bare number is too.
type milliseconds time.Duration

func (m *milliseconds) String() string {
	return strconv.FormatInt(time.Duration(*m).Milliseconds(), 10)
}
func (m *milliseconds) Type() string { return "int" }

func (m *milliseconds) Set(text string) error {
	duration, err := parseDuration(text, "ms")
	if *m = milliseconds(duration); err == nil && duration%time.Millisecond != 0 {
		return errors.New("write whole milliseconds, or give a unit as in 1.5s")
	}
	return err
}

// stall has no default unit, since seconds and milliseconds are equally likely.
type stall time.Duration

func (s *stall) String() string { return time.Duration(*s).String() }
func (s *stall) Type() string   { return "duration" }

func (s *stall) Set(text string) error {
	duration, err := parseDuration(text, "")
	*s = stall(duration)
	return err
}

var (
	bareNumber     = regexp.MustCompile(`^\+?[\d.]+$`)
	numberWithUnit = regexp.MustCompile(`([\d.]+)\s*([a-z]+)\s*`)
	longUnits      = map[string]string{"msec": "ms", "millisecond": "ms", "sec": "s", "second": "s", "min": "m", "minute": "m", "hr": "h", "hour": "h"}
)

// parseDuration reads what [time.ParseDuration] does, also with spaces and with units such as
// "sec" or "minutes". A bare number has the given unit, and is refused if that is empty.
func parseDuration(text, bareUnit string) (time.Duration, error) {
	// Some deadlines are a multiple of a flag, which must not overflow.
	const longest = 10 * 365 * 24 * time.Hour
	if text = strings.ToLower(strings.TrimSpace(text)); bareNumber.MatchString(text) {
		if text += bareUnit; bareUnit == "" {
			return 0, errors.New("give a unit, as in 5ms or 2s")
		}
	}
	duration, err := time.ParseDuration(numberWithUnit.ReplaceAllStringFunc(text, func(term string) string {
		parts := numberWithUnit.FindStringSubmatch(term)
		return parts[1] + cmp.Or(longUnits[strings.TrimSuffix(parts[2], "s")], parts[2])
	}))
	switch {
	case strings.Contains(text, ","):
		return 0, errComma
	case err != nil || duration <= 0:
		return 0, errors.New("write a positive duration, such as 500ms, 5s or 2m")
	}
	return min(duration, longest), nil
}
