package usage_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/cli"
	"github.com/rcm-cli/rcm/internal/cli/usage"
)

func TestAValueIsReadAsMeantOrRefusedWithItsCause(t *testing.T) {
	for _, kind := range []struct {
		value         pflag.Value
		read, refused map[string]string
	}{
		{usage.Whole(new(int)), map[string]string{"0": "0", "010": "10", "+3": "3"}, map[string]string{"-1": "negative", "1,500": "digits only", "1.5": "whole", "5%": "whole", "9999999999": "too large", "": "whole"}},
		{usage.Positive(new(int)), map[string]string{"08": "8"}, map[string]string{"0": "above 0"}},
		{usage.Percentage(new(float64)), map[string]string{"5%": "5", "5 %": "5", ".5": "0.5", "0": "0"}, map[string]string{"0,5": "comma", "-1": "from 0 up", "NaN": "from 0 up", "inf": "from 0 up", "%": "from 0 up"}},
		{
			usage.ByteRate(new(int64)),
			map[string]string{"1.5MB": "1500000", "20 MiB/s": "20971520", "20m": "20000000", "1,500": "1500", "1,000,000": "1000000", "1,000,000kB": "1000000000"},
			map[string]string{"1,5MB": "comma", "1,500MB": "comma", "1,5": "comma", "1.000,5": "comma", "100Mbit": "not bits", "100Mbps": "not bits", "20Mb/s": "not bits", "1.500": "give a unit", "0": "such as", "-5MB": "such as", "20MB/h": "such as"},
		},
		{
			usage.Seconds(new(time.Duration)),
			map[string]string{"5": "5s", "0.5": "500ms", "5 S": "5s", "90sec": "1m30s", "2 minutes": "2m0s", "1 h 30 min": "1h30m0s", "20 msec": "20ms", "1hr": "1h0m0s"},
			map[string]string{"1,5s": "comma", "0": "positive", "-5s": "positive", "1 5s": "positive", "1:30": "positive", "2 months": "positive"},
		},
		{usage.Milliseconds(new(time.Duration)), map[string]string{"5s": "5000", "5000": "5000", "060000": "60000"}, map[string]string{"1.5": "whole milliseconds", "60,000": "comma", "0": "positive"}},
		{usage.Stall(new(time.Duration)), map[string]string{"5ms": "5ms", "500us": "500µs"}, map[string]string{"5": "give a unit"}},
	} {
		for text, want := range kind.read {
			if err := kind.value.Set(text); err != nil || kind.value.String() != want {
				t.Errorf("%T reads %q as %v (%v), want %s", kind.value, text, kind.value, err, want)
			}
		}
		for text, cause := range kind.refused {
			if err := kind.value.Set(text); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%T gives %v for %q, want %q", kind.value, err, text, cause)
			}
		}
	}
}

func TestADurationIsReadBackAndADecimalCommaNeverIs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := time.Duration(rapid.Int64Range(1, int64(1000*time.Hour)).Draw(t, "duration"))
		if got, err := usage.ParseDuration(want.String(), ""); got != want {
			t.Fatalf("%v is read as %v (%v)", want, got, err)
		}
		number := fmt.Sprintf("%d,%s", rapid.IntRange(0, 9999).Draw(t, "whole"), rapid.StringMatching(`\d{1,4}`).Draw(t, "fraction"))
		for unit, value := range map[string]pflag.Value{"": usage.Whole(new(int)), "%": usage.Percentage(new(float64)), "MB": usage.ByteRate(new(int64)), "k": usage.ByteRate(new(int64)), "s": usage.Seconds(new(time.Duration)), "ms": usage.Milliseconds(new(time.Duration))} {
			if value.Set(number+unit) == nil {
				t.Fatalf("%s is read as %v", number+unit, value)
			}
		}
	})
}

func TestNoFlagHasOneOfPflagsNumberTypes(t *testing.T) {
	for _, cmd := range allCommands(cli.Commands()) {
		cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			kind := fmt.Sprintf("%T", flag.Value)
			if strings.HasPrefix(kind, "*pflag.") && !strings.HasPrefix(kind, "*pflag.string") && kind != "*pflag.boolValue" {
				t.Errorf("--%s of %s is a %s; use a type of values.go", flag.Name, cmd.CommandPath(), kind)
			}
		})
	}
}
