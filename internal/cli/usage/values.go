package usage

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/pflag"
)

var errComma = errors.New("a comma could be a decimal point or a thousands separator; write 1.5 or 1500")

// value is a flag with a parser of its own. pflag's would read 010 as 8, and take no units.
type value[T comparable] struct {
	target *T
	kind   string // as the help names it
	parse  func(string) (T, error)
	format func(T) string
}

func (v value[T]) String() string { return v.format(*v.target) }
func (v value[T]) Type() string   { return v.kind }

func (v value[T]) Set(text string) (err error) {
	*v.target, err = v.parse(text)
	return err
}

func plain[Number int64 | float64](n Number) string { return fmt.Sprint(n) }

// Whole is a whole number from 0 up.
func Whole(n *int) pflag.Value { return value[int]{n, "int", parseWhole, strconv.Itoa} }

func parseWhole(text string) (int, error) {
	switch number, err := strconv.ParseInt(strings.TrimSpace(text), 10, 32); {
	case errors.Is(err, strconv.ErrRange) && number > 0:
		return 0, errors.New("that is too large")
	case err != nil:
		return 0, errors.New("write a whole number, in digits only")
	case number < 0:
		return 0, errors.New("it cannot be negative")
	default:
		return int(number), nil
	}
}

// Positive is a whole number from 1 up.
func Positive(n *int) pflag.Value { return value[int]{n, "int", parsePositive, strconv.Itoa} }

func parsePositive(text string) (int, error) {
	number, err := parseWhole(text)
	if err == nil && number == 0 {
		return 0, errors.New("write a whole number above 0")
	}
	return number, err
}

// KeyRate is keys a second. Its error names the unit, since other rates are in bytes.
func KeyRate(n *int) pflag.Value {
	return value[int]{n, "int", func(text string) (int, error) {
		if number, err := parsePositive(strings.TrimSuffix(text, "/s")); err == nil {
			return number, nil
		}
		return 0, errors.New("write a number of keys a second, in digits only, such as 5000")
	}, strconv.Itoa}
}

// Percentage may end with a percent sign.
func Percentage(p *float64) pflag.Value {
	return value[float64]{p, "float64", parsePercentage, plain[float64]}
}

func parsePercentage(text string) (float64, error) {
	number, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(text), "%")), 64)
	switch {
	case strings.Contains(text, ","):
		return 0, errComma
	case err != nil || !IsAmount(number):
		return 0, errors.New("write a percentage from 0 up, such as 5 or 5%")
	}
	return number, nil
}

// IsAmount reports whether a number is finite and not negative.
func IsAmount(number float64) bool { return number >= 0 && !math.IsInf(number, 0) }

// ByteRate is bytes a second. As in the SI, MB is 1,000,000 bytes and MiB 1,048,576.
func ByteRate(rate *int64) pflag.Value { return value[int64]{rate, "bytes", parseRate, plain[int64]} }

var (
	// Commas are clear if there are several, or if there is no unit that a fraction could have.
	groupedDigits = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{3}(\s*[bB])?$|(,\d{3}){2,}[^\d,]*$)`)
	bitUnit       = regexp.MustCompile(`((?i:bits?)(/s)?|bps|[KMG]b/s)$`)
)

func parseRate(text string) (int64, error) {
	inBits := bitUnit.MatchString(strings.TrimSpace(text))
	text = strings.TrimSuffix(strings.TrimSpace(text), "/s")
	bytes, err := humanize.ParseBytes(text)
	switch {
	case strings.Contains(text, ",") && !groupedDigits.MatchString(text):
		return 0, errComma
	case bareNumber.MatchString(text) && strings.Contains(text, ".") && bytes < 1000:
		return 0, errors.New("give a unit, as in 1.5MB")
	case inBits:
		return 0, errors.New("write bytes per second, not bits: 100 Mbit/s is 12.5MB")
	case err != nil || int64(bytes) <= 0:
		return 0, errors.New("write bytes per second, such as 20MB")
	}
	return int64(bytes), nil
}

// Seconds is a positive duration, in which a bare number is seconds.
func Seconds(d *time.Duration) pflag.Value { return duration(d, "s") }

// Stall has no default unit, since seconds and milliseconds are equally likely.
func Stall(d *time.Duration) pflag.Value { return duration(d, "") }

func duration(d *time.Duration, bareUnit string) pflag.Value {
	parse := func(text string) (time.Duration, error) { return parseDuration(text, bareUnit) }
	return value[time.Duration]{d, "duration", parse, func(d time.Duration) string {
		if d == 0 {
			return "" // no flag takes 0s, so the help must not show it as a default
		}
		return d.String()
	}}
}

// Milliseconds is a duration in whole milliseconds, as servers take it. A bare number is milliseconds.
func Milliseconds(d *time.Duration) pflag.Value {
	return value[time.Duration]{d, "int", parseMilliseconds, func(d time.Duration) string { return fmt.Sprint(d.Milliseconds()) }}
}

func parseMilliseconds(text string) (time.Duration, error) {
	duration, err := parseDuration(text, "ms")
	if duration%time.Millisecond != 0 {
		return 0, errors.New("write whole milliseconds, or give a unit as in 1.5s")
	}
	return duration, err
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

// Time needs a time zone, since a wrong guess would skip nodes in a restart.
func Time(t *time.Time) pflag.Value {
	return value[time.Time]{t, "time", parseTime, func(time.Time) string { return "" }}
}

func parseTime(text string) (time.Time, error) {
	// The time that a run prints can be a few seconds ahead.
	const slack = 10 * time.Second
	parsed, err := time.Parse(time.RFC3339, text)
	switch {
	case err != nil:
		return parsed, errors.New("write a time with its zone, such as 2026-03-02T09:30:00Z")
	case time.Until(parsed) > slack:
		return parsed, errors.New("that time has not come yet")
	}
	return parsed, nil
}

// Choice is one of a few words, in any case. Each stands for the value at its index.
func Choice[T comparable](choice *T, words []string, values ...T) pflag.Value {
	parse := func(text string) (T, error) {
		if i := slices.Index(words, strings.ToLower(text)); i >= 0 {
			return values[i], nil
		}
		return *choice, errors.New("write " + english.WordSeries(words, "or"))
	}
	return value[T]{choice, "string", parse, func(v T) string { return words[slices.Index(values, v)] }}
}
