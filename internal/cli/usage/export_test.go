package usage

var (
	OtherNames     = otherNames
	OtherFlagNames = otherFlagNames
	Selectors      = selectors
	Exclusive      = exclusive
	IsStrayLogin   = isStrayLogin
	ParseDuration  = parseDuration
)
