package classic

func (l *Line) Ignored() int { return l.ignored }

func Subcommands() (names []string) {
	for _, command := range subcommands {
		names = append(names, command.name)
	}
	return names
}

type Flag struct {
	Name       string
	TakesValue bool
}

func Flags() (flags []Flag) {
	for _, flag := range clusterFlags {
		for _, name := range flag.names {
			flags = append(flags, Flag{flagPrefix + name, flag.value != ""})
		}
	}
	return flags
}
