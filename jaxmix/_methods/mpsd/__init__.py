"""Abu-Salih's split of counts among modified power series populations."""
