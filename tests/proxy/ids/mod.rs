//! No id is handed out twice, whoever asks, in whatever way, and whatever fails.

mod commands;
